import { readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { backup } from '../../src/backup/index.ts'
import { systemRuntime } from '../../src/base/runtime.ts'
import { team } from './team.js'
import { collect, directory, startPeer, until } from './world.js'

export const SECRET = 'a-value-to-be-forgotten'
export const DAY_MS = 24 * 60 * 60 * 1000

const filesIn = (path) =>
  readdirSync(path, { recursive: true })
    .map((name) => join(path, name))
    .filter((file) => statSync(file, { throwIfNoEntry: false })?.isFile())

/** Reading a database drops the locks that this process has on it, so no other process may have these files open. */
export const filesWith = (path, text) => filesIn(path).filter((file) => readFileSync(file).includes(text))

/** A clock that ticks each time it is read, so that of two writes the later one wins. `skip` moves it on. */
export function clock() {
  let time = Date.now()
  const skip = (ms) => {
    time += ms
  }
  return { runtime: { ...systemRuntime, now: () => ++time }, skip }
}

/**
 * A `team` on disk whose members and relay prune at once, unless `grace` gives one of them a time. `holders` names those
 * whose files hold some bytes, and `newcomer` opens the store on a new device that has synced.
 */
export async function pruningTeam(roles, { grace = {}, ...options } = {}) {
  const directories = Object.fromEntries([...Object.keys(roles), 'relay'].map((name) => [name, directory()]))
  const { runtime, skip } = clock()
  const placed = (name) => ({ directory: directories[name], pruneAfterMs: grace[name] ?? 0 })
  const made = await team(roles, { ...options, relay: placed('relay'), peer: (name) => ({ ...placed(name), runtime }) })
  const holders = (text) => Object.keys(directories).filter((name) => filesWith(directories[name], text).length > 0)
  const newcomer = async (storeOptions, peerOptions) => {
    const { identity } = made[Object.keys(roles)[0]].peer
    const peer = await startPeer({ peers: [made.relay.url], identity, ...peerOptions })
    const store = await peer.open(made.address, storeOptions)
    await store.synced()
    return store
  }
  return { ...made, directories, holders, newcomer, skip }
}

/** Waits until so many peers have confirmed each standing checkpoint. */
export const confirmed = (store, count) =>
  until(async () => {
    const standing = (await store.checkpoints.list()).filter(({ status }) => status === 'standing')
    return standing.length > 0 && standing.every(({ confirmed }) => confirmed.length >= count)
  })

export const payloadsOf = async (store) => (await collect(store.history())).map(({ payload }) => payload).reverse()

export async function backupOf(peer) {
  const chunks = []
  await backup(peer, (bytes) => chunks.push(bytes.slice()))
  return Buffer.concat(chunks)
}
