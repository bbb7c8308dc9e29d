import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { onTestFinished, vi } from 'vitest'
import { PlaitDB } from '../../src/index.ts'
import { createRelay } from '../../src/relay/index.ts'

/** Everything made here is cleaned up, newest first, when the test ends. */
export function directory() {
  const path = mkdtempSync(join(tmpdir(), 'plaitdb-test-'))
  onTestFinished(() => rmSync(path, { recursive: true, force: true }))
  return path
}

/** On disk if given a directory, and otherwise in memory. */
export async function startPeer(options = {}) {
  const peer = await PlaitDB.createInstance(options.directory ? options : { storage: 'memory', ...options })
  onTestFinished(() => peer.stop())
  return peer
}

export async function startRelay(options = {}) {
  const relay = await createRelay({
    ...(!options.server && { port: 0 }),
    ...(!options.directory && !options.postgres && { storage: 'memory' }),
    ...options,
  })
  onTestFinished(() => relay.close())
  return relay
}

export async function connectDirectly(listener, dialer) {
  const { url } = await listener.listen()
  await dialer.connect(url)
  return url
}

export const ANYONE = { write: ['*'] }

/** Resolves to the first truthy result of `condition`. If none comes in time, the error quotes `subject`. */
export async function until(condition, { subject = condition, timeout = 90_000 } = {}) {
  // Made now, so that its stack leads to the line that waits.
  const gaveUp = new Error(`Gave up after ${timeout} ms of waiting for ${subject}`)
  try {
    return await vi.waitUntil(condition, { timeout, interval: 2 })
  } catch (error) {
    throw error?.message === 'Timed out in waitUntil!' ? gaveUp : error
  }
}

/** The arguments of each such event from now on. */
export function record(emitter, name) {
  const calls = []
  emitter.on(name, (...args) => calls.push(args))
  return calls
}

export const next = (emitter, name) => new Promise((resolve) => emitter.once(name, (...args) => resolve(args)))

/** The error that a promise rejects with. */
export const failure = (promise) =>
  promise.then(
    () => Promise.reject(new Error('The call did not reject')),
    (error) => error,
  )

export const valuesOf = (store, options = { limit: -1 }) =>
  store
    .iterator(options)
    .collect()
    .map((entry) => entry.payload.value)

export const converged = (...stores) =>
  until(async () => new Set(await Promise.all(stores.map((store) => store.getHeadHash()))).size === 1)

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))

export { collect } from './collect.js'
