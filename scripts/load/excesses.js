// Clients that ask too much of a relay which the run has started for them. Each goes on until its process is ended.
import { createCipheriv } from 'node:crypto'
import { once } from 'node:events'
import { Agent, get } from 'node:http'
import { SignJWT } from 'jose'
import * as Y from 'yjs'
import { createManifest, decodeManifest } from '../../dist/log/format/manifest.js'
import { encodeMessage } from '../../dist/sync/link/messages.js'
import { connect, EMPTY, HELLO, makeStore, openStore, plaitdb, STEP1, UPDATE, yjsMessage } from './clients.js'
import { times } from './figures.js'

/** Another loopback address than the witness's. */
const FROM = { localAddress: '127.0.0.2' }
const MiB = 1 << 20
const stream = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16))
const noise = (size) => new Uint8Array(stream.update(Buffer.alloc(size)))
const forever = () => new Promise(() => {})
const turn = () => new Promise((resolve) => setTimeout(resolve, 1))
const files = (count) =>
  makeStore(
    'files',
    times(count, (at) => [`file ${at}`, noise(250_000)]),
  )
const pack = (bytes) => encodeMessage({ type: 'pack', channel: 1, pack: bytes })

async function dial(url) {
  const socket = await connect(url, FROM)
  return socket.on('error', () => {})
}

/** Sends as fast as the relay reads, and comes back when it is sent away. `begin` gives the maker of messages. */
async function flood(url, begin) {
  for (;;) {
    const socket = await dial(url)
    const next = await Promise.race([begin(socket), once(socket, 'close').then(() => undefined)])
    for (let at = 0; next && socket.readyState === socket.OPEN; await turn()) {
      for (let burst = 0; burst < 2000 && socket.bufferedAmount < MiB; burst++) socket.send(next(at++))
    }
  }
}

const greeted = (next) => (socket) => {
  socket.send(HELLO)
  return next
}

/** Keeps within the window of credit, and goes on after a refusal. */
async function upload(url, store, window) {
  const socket = await dial(url)
  await new Promise((resolve) => {
    let [sent, answered] = [0, 0]
    const more = () => {
      while (sent < Math.min(store.packs.length, answered + window)) socket.send(pack(store.packs[sent++]))
      if (answered === store.packs.length) resolve()
    }
    void openStore(socket, store, ({ type }) => (type === 'ack' || type === 'refuse') && ++answered && more()).then(
      more,
    )
  })
  socket.close()
}

async function newStores(closes, prefix = 'store') {
  const fields = decodeManifest((await makeStore('store', [])).manifest)
  let made = 0
  let manifest
  const steps = [
    (channel) => {
      manifest = createManifest({ ...fields, name: `${prefix} ${made++}` })
      return { type: 'open', channel, log: manifest.id, hops: 0, summary: EMPTY }
    },
    () => ({ type: 'manifest', bytes: manifest.bytes }),
    ...(closes ? [(channel) => ({ type: 'close', channel: Math.max(0, channel - 500) })] : []),
  ]
  return greeted((at) => encodeMessage(steps[at % steps.length](1 + Math.floor(at / steps.length))))
}

function edits(size) {
  const doc = new Y.Doc()
  let last
  doc.on('update', (update) => {
    last = update
  })
  return () => {
    doc.getArray('list').push([noise(size)])
    return yjsMessage('', [0, UPDATE], last)
  }
}

async function hoard(url, count, use = (socket) => socket.send(HELLO)) {
  await Promise.all(
    times(50, async () => {
      for (let at = 0; at < count / 50; at++) await dial(url).then(use, () => {})
    }),
  )
}

const unfinished = (url, part) => hoard(`${url}/yjs/room`, 150, (socket) => socket.send(part, { fin: false }))

/** Messages of 2,000 letters each, typed backwards so that no two merge. */
function tinyItems(count) {
  const doc = new Y.Doc()
  const messages = []
  doc.on('update', (update) => messages.push(yjsMessage('', [0, UPDATE], update)))
  times(count, () => doc.transact(() => times(2000, () => doc.getText('text').insert(0, 'x'))))
  return messages
}

async function requests(url) {
  const agent = new Agent({ keepAlive: true, ...FROM })
  for (;;) await once((await once(get(`${url.replace('ws', 'http')}/yjs`, { agent }), 'response'))[0].resume(), 'end')
}

const JWT_SECRET = 'the secret of a relay that the load run starts'

/** The query with which a client is this tenant's. */
export async function queryOf(tenant) {
  const claims = { tenant, limits: { messagesPerSecond: 2000 } }
  return `?token=${await new SignJWT(claims).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(JWT_SECRET))}`
}

const questions = (from) => greeted((at) => encodeMessage({ type: 'want', log: `${from} ${at}`.padEnd(32) }))

/**
 * `prepare` runs before the clock starts, and its result is given to `run`. `reason` is the refusal that must come,
 * or `slowed`. A relay has its defaults, but for `flags`. The witness pair is of `witnessTenant`, if that is set.
 */
export const EXCESSES = {
  '20 peers open 50 MB and never read': {
    prepare: (url) => files(200).then((store) => upload(url, store, 8).then(() => store)),
    run: (url, { log }) =>
      Promise.all(
        times(20, () =>
          flood(url, (socket) => {
            socket.pause()
            for (const message of [HELLO, encodeMessage({ type: 'open', channel: 1, log, hops: 0, summary: EMPTY })])
              socket.send(message)
            return forever()
          }),
        ),
      ),
  },
  'a stock client asks for 10 MB and never reads': {
    prepare: async (url) => (await dial(`${url}/yjs/room`)).send(edits(10e6)()),
    run: (url) =>
      flood(`${url}/yjs/room`, (socket) => socket.pause() ?? (() => yjsMessage('', [0, STEP1], Uint8Array.of(0)))),
  },
  'a flood of pings': {
    reason: 'slowed',
    run: (url) =>
      flood(
        url,
        greeted(() => encodeMessage({ type: 'ping' })),
      ),
  },
  'a flood of valid writes': {
    prepare: () => plaitdb.make('flood', 30_000),
    run: (url, store) => upload(url, store, 4000),
  },
  'a flood of questions': {
    reason: 'slowed',
    run: (url) =>
      flood(
        url,
        greeted((at) => encodeMessage({ type: 'want', log: String(at).padEnd(32) })),
      ),
  },
  'a flood of new stores': { reason: 'slowed', prepare: () => newStores(true), run: flood },
  'a flood of edits to a room': { reason: 'slowed', run: (url) => flood(`${url}/yjs/room`, () => edits(10)) },
  'a tenant with 2,000 messages a second floods on 50 connections; the pair is another': {
    reason: 'slowed',
    flags: ['--jwt-secret', JWT_SECRET],
    witnessTenant: 'witness',
    prepare: async () => ({
      query: await queryOf('flood'),
      stores: await Promise.all(times(10, (at) => plaitdb.make(`flood ${at}`, 3000))),
      makers: await Promise.all(times(15, () => newStores(true))),
    }),
    run: (url, { query, stores, makers }) =>
      Promise.all([
        ...stores.map((store) => upload(url + query, store, 3000)),
        ...makers.map((begin) => flood(url + query, begin)),
        ...times(15, (at) => flood(url + query, questions(at))),
        ...times(10, (at) => flood(`${url}/yjs/room-${at}${query}`, () => edits(10))),
      ]),
  },
  '`messageBytes`': {
    reason: 'messageBytes',
    run: (url) => flood(`${url}/yjs/room`, () => () => Buffer.alloc(17 * MiB)),
  },
  '`connectionsPerAddress`': { reason: 'connectionsPerAddress', run: (url) => hoard(url, 9000) },
  '`connections`, at 2,000': {
    reason: 'connections',
    flags: ['--connections', '2000'],
    run: (url) => hoard(url, 9000),
  },
  '`storesPerConnection`': { reason: 'storesPerConnection', prepare: () => newStores(false), run: flood },
  '`openStores`, at 10,000': {
    reason: 'openStores',
    flags: ['--open-stores', '10000'],
    prepare: () => Promise.all(times(4, () => newStores(false))),
    run: (url, all) => Promise.all(all.map((begin) => flood(url, begin))),
  },
  '`openStores`, at 15,000, which the heap has no room for': {
    reason: 'memoryBytes',
    flags: ['--open-stores', '15000'],
    prepare: () => Promise.all(times(4, () => newStores(false))),
    run: (url, all) => Promise.all(all.map((begin) => flood(url, begin))),
  },
  '`storeBytes`, at 50 MB': {
    reason: 'storeBytes',
    flags: ['--store-bytes', '50MB'],
    prepare: () => files(800),
    run: (url, store) => upload(url, store, 8),
  },
  '`totalBytes`, at 50 MB; the pair only reads': {
    reason: 'totalBytes',
    flags: ['--total-bytes', '50MB'],
    prepare: () => files(800),
    run: (url, store) => upload(url, store, 8),
  },
  '`roomBytes`': { reason: 'roomBytes', run: (url) => flood(`${url}/yjs/room`, () => edits(250_000)) },
  '`bufferedBytes`, at 50 MB, with unfinished messages': {
    reason: 'bufferedBytes',
    flags: ['--buffered-bytes', '50MB'],
    prepare: () => Buffer.alloc(15 * MiB),
    run: unfinished,
  },
  '`memoryBytes`, with unfinished messages': {
    reason: 'memoryBytes',
    prepare: () => Buffer.alloc(15 * MiB),
    run: unfinished,
  },
  '`memoryBytes`, with 40 rooms of large items': {
    reason: 'memoryBytes',
    run: (url) => Promise.all(times(40, (at) => flood(`${url}/yjs/room-${at}`, () => edits(250_000)))),
  },
  '`memoryBytes`, with 40 rooms of tiny items': {
    reason: 'memoryBytes',
    prepare: () => tinyItems(40),
    run: (url, updates) =>
      Promise.all(
        times(40, (at) =>
          flood(`${url}/yjs/room-${at}`, (socket) => {
            for (const update of updates) socket.send(update)
            return forever()
          }),
        ),
      ),
  },
  '`memoryBytes`, with loaded logs': {
    reason: 'memoryBytes',
    prepare: () => Promise.all(times(3, (at) => newStores(false, `store of ${at}`))),
    run: (url, all) => Promise.all(all.map((begin) => flood(url, begin))),
  },
  '`rateLimit`': { reason: 'rateLimit', run: (url) => Promise.all(times(20, () => requests(url))) },
}

// As a process of its own, it is given the name of one and the relay's URL.
if (process.send) {
  const [name, url] = process.argv.slice(2)
  const { prepare, run } = EXCESSES[name]
  process.on('disconnect', () => process.exit())
  const prepared = await prepare?.(url)
  process.send('ready')
  await once(process, 'message')
  await run(url, prepared)
}
