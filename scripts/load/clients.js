// Clients that only speak the protocols, with writes made beforehand, so that it is the server that is measured.
import { once } from 'node:events'
import { createDecoder, readVarString, readVarUint, readVarUint8Array } from 'lib0/decoding'
import { encode, writeVarString, writeVarUint, writeVarUint8Array } from 'lib0/encoding'
import { WebSocket } from 'ws'
import * as Y from 'yjs'
import { systemRuntime } from '../../dist/base/runtime.js'
import { cidToHash } from '../../dist/codec/cid.js'
import { MemoryStorage, PlaitDB } from '../../dist/index.js'
import { decodePack } from '../../dist/log/format/pack.js'
import { LogRecord } from '../../dist/log/record.js'
import { DelayedAcks } from '../../dist/sync/link/delayed-acks.js'
import { decodeMessage, encodeMessage } from '../../dist/sync/link/messages.js'
import { recordsOf } from '../bench/workload.js'

const NOTHING = new Uint8Array()
export const HELLO = encodeMessage({ type: 'hello', oldest: 1, newest: 1, peerId: 'load', extension: NOTHING })
export const EMPTY = { digest: '\0'.repeat(32), count: 0, heads: [] }

/** A store under a key of its own, with a signed pack for each record. */
export async function makeStore(name, records) {
  const storage = new MemoryStorage()
  const peer = await PlaitDB.createInstance({ storage })
  const store = await peer.keyvalue(name)
  for (const [key, value] of records) await store.put(key, value)
  await peer.stop()
  const { root } = store.address
  const log = cidToHash(root)
  const stored = await storage.read(root, { after: 0, upTo: Infinity, reverse: false, maxBytes: Infinity })
  return {
    log,
    manifest: await storage.manifest(root),
    packs: stored.map((record) => LogRecord.parse(log, record).pack),
  }
}

export async function connect(url, options) {
  const socket = new WebSocket(url, options)
  await once(socket, 'open')
  return socket
}

/** Resolves once the relay has said what it holds. It acknowledges as a device does. `heard` gets every message. */
export async function openStore(socket, { log, manifest }, heard = () => {}) {
  const send = (message) => socket.send(encodeMessage(message))
  const held = new DelayedAcks(systemRuntime, (requests) => send({ type: 'acks', requests }))
  let requests = 0
  socket.send(HELLO)
  send({ type: 'open', channel: 1, log, hops: 0, summary: EMPTY })
  await new Promise((resolve) => {
    socket.on('message', (data) => {
      const message = decodeMessage(data)
      if (!message.ackMayWait) held.release(requests)
      if (message.ackMayWait && held.hold(requests)) requests++
      else if (message.type === 'ping') send({ type: 'pong' })
      else if (message.type === 'want') send({ type: 'manifest', bytes: manifest })
      else if (message.type === 'state')
        resolve(message.wantsReply && send({ type: 'state', channel: 1, wantsReply: false, summary: EMPTY }))
      else if (['pack', 'ask', 'consents'].includes(message.type))
        send({ type: 'ack', request: requests++, bits: NOTHING })
      heard(message)
    })
  })
}

/** `make` gives a store's `writes`, and `join` a socket in it, which tells how many of those it has. */
export const plaitdb = {
  async make(name, count) {
    const store = await makeStore(name, recordsOf(count))
    return { ...store, writes: store.packs.map((pack) => encodeMessage({ type: 'pack', channel: 1, pack })) }
  },
  async join(url, store, has) {
    const socket = await connect(url)
    await openStore(socket, store, ({ type, pack, reason }) => {
      if (type === 'refuse' || type === 'decline') throw new Error(reason)
      if (type === 'pack') has(decodePack(store.log, pack).at(-1).depth)
    })
    return socket
  },
}

/** A message in the protocol of y-websocket or, with a document's name, of Hocuspocus. */
export function yjsMessage(name, numbers, body) {
  return encode((encoder) => {
    if (name) writeVarString(encoder, name)
    for (const number of numbers) writeVarUint(encoder, number)
    writeVarUint8Array(encoder, body)
  })
}

const SYNC = 0
const AUTH = 2
export const [STEP1, STEP2, UPDATE] = [0, 1, 2]

const yjsClient = (isNamed) => ({
  make(name, count) {
    const doc = new Y.Doc()
    const writes = []
    doc.on('update', (update) => writes.push(yjsMessage(isNamed && name, [SYNC, UPDATE], update)))
    for (const [key, value] of recordsOf(count)) doc.getMap('records').set(key, value)
    return { name, writer: doc.clientID, writes }
  },
  async join(url, { name, writer }, has) {
    const socket = await connect(isNamed ? url : `${url}/yjs/${name}`)
    if (isNamed) socket.send(yjsMessage(name, [AUTH, 0], NOTHING))
    socket.send(yjsMessage(isNamed && name, [SYNC, STEP1], Uint8Array.of(0)))
    await new Promise((resolve) => {
      socket.on('message', (data) => {
        const decoder = createDecoder(data)
        if (isNamed) readVarString(decoder)
        const step = readVarUint(decoder) === SYNC ? readVarUint(decoder) : undefined
        if (step === STEP2) resolve()
        if (step === UPDATE) has(Y.parseUpdateMeta(readVarUint8Array(decoder)).to.get(writer))
      })
    })
    return socket
  },
})

export const [hocuspocus, room] = [yjsClient(true), yjsClient(false)]
