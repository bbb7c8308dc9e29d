import { once } from 'node:events'
import { request } from 'node:http'
import { onTestFinished } from 'vitest'
import { WebSocket } from 'ws'
import { stockClient, whenSynced } from '../documents.js'
import { ANYONE, record, startPeer, until } from '../world.js'

/** Writes a store to a relay, and goes. */
export async function leave(url, name = 'notes') {
  const writer = await startPeer({ peers: [url] })
  const store = await writer.keyvalue(name, ANYONE)
  await store.put('key', name)
  await store.synced()
  await writer.stop()
  return store.address
}

export async function fetchFrom(url, address, options) {
  const store = await (await startPeer({ peers: [url], ...options })).open(address)
  await store.synced()
  return store
}

export async function inRoom(url, room, options) {
  const provider = stockClient(url, room, options)
  await whenSynced(provider)
  return provider
}

/** The code and reason with which the relay has sent a stock client away for good. */
export async function refusalOf(provider) {
  await until(() => !provider.shouldConnect)
  return provider.closes.at(-1)
}

/** Opens a WebSocket, which stays open. Gives 'in' once the relay speaks, else the close code and reason, or the response. */
export function knock(url, options) {
  const socket = new WebSocket(url, options)
  onTestFinished(() => socket.terminate())
  const outcome = new Promise((resolve) => {
    socket.on('error', () => {})
    socket.once('message', () => resolve('in'))
    socket.once('close', (code, reason) => resolve([code, String(reason)]))
    socket.once('unexpected-response', (_, response) => resolve(answerOf(response)))
  })
  return Object.assign(outcome, { socket })
}

async function answerOf(response) {
  const body = Buffer.concat(await response.toArray()).toString()
  return { status: response.statusCode, headers: response.headers, body }
}

/** A plain request to a relay's `ws://` URL. */
export async function ask(url, { token, headers, ...options } = {}) {
  const all = { ...(token && { authorization: `Bearer ${token}` }), ...headers }
  const sent = request(url.replace(/^ws/, 'http'), { ...options, headers: all, agent: false }).end()
  return answerOf((await once(sent, 'response'))[0])
}

/** Gives a function for the reasons of a relay's refusals so far, each once. */
export function reasonsOf(relay) {
  const refusals = record(relay.events, 'refused')
  return () => [...new Set(refusals.map(([{ reason }]) => reason))]
}

/** The lines that the command has logged. */
export const logOf = ({ stderr }) =>
  stderr
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line))
