// Runs the bundle in an engine. Node supplies its timers and sockets, a relay, and a peer to sync with.
const { readFileSync } = require('node:fs')
const { PlaitDB } = require('plaitdb')
const { createRelay } = require('plaitdb/relay')
const WebSocket = require('ws')

const DEADLINE_MS = 180_000

const read = (file) => readFileSync(require.resolve(file), 'utf8')

async function startLaptop() {
  const relay = await createRelay({ storage: 'memory', port: 0 })
  const peer = await PlaitDB.createInstance({ storage: 'memory', peers: [relay.url] })
  const stores = [await peer.keyvalue('open', { write: ['*'] }), await peer.keyvalue('secret', { private: true })]
  for (const store of stores) {
    store.events.on('replicated', () => store.get('question') && store.put('answer', store.get('question').length))
    await store.synced()
  }
  const facts = { relay: relay.url, address: String(stores[0].address), invite: await stores[1].invite() }
  return { facts, stop: () => peer.stop().then(() => relay.close()) }
}

/** Carries out what React Native's WebSocket asks of its native module. */
function socketsFor(deliver) {
  const sockets = new Map()
  return ({ socket: id, url, base64, cut, code, reason }) => {
    const emit = (name, event) => deliver({ name: `websocket${name}`, event: { id, ...event } })
    if (base64 !== undefined) return sockets.get(id).send(Buffer.from(base64, 'base64'))
    if (cut) return sockets.get(id).terminate()
    if (!url) return sockets.get(id).close(code, reason)
    // React Native gives the server's own address as the origin.
    const socket = new WebSocket(url, { origin: new URL(url.replace('ws', 'http')).origin })
    socket.on('open', () => emit('Open'))
    socket.on('message', (data) => emit('Message', { type: 'binary', data: data.toString('base64') }))
    socket.on('error', ({ message }) => emit('Failed', { message }))
    socket.on('close', (code, reason) => emit('Closed', { code, reason: String(reason) }))
    sockets.set(id, socket)
  }
}

/** Resolves to the names of the tests that passed, and to what went wrong. */
async function runApp(startEngine, bundle, seed) {
  const laptop = await startLaptop()
  const [passed, failures] = [[], []]
  let isOver = false
  let engine
  await new Promise((finish) => {
    const deliver = (message) => isOver || engine.run(`device.receive(${JSON.stringify(message)})`)
    const onSocket = socketsFor(deliver)
    const abort = (why) => finish(failures.push(`After "${passed.at(-1)}": ${why}`))
    const load = (code) => engine.run(engine.prepare(code))
    engine = startEngine((line) => {
      if (!line.startsWith('@')) return abort(line)
      const message = JSON.parse(line.slice(1))
      if ('timer' in message) setTimeout(deliver, message.delayMs, { timer: message.timer }).unref()
      else if ('socket' in message) onSocket(message)
      else if (message.ready) setImmediate(load, bundle)
      else if (message.passed) passed.push(message.passed)
      else if (message.failed) failures.push(`${message.failed}: ${message.why}`)
      else finish()
    })
    setTimeout(abort, DEADLINE_MS, 'the app is stuck').unref()
    for (const file of ['engine', 'react-native', 'expo']) load(`(function () {${read(`./device/${file}.js`)}})()`)
    engine.run(`Object.assign(device, ${JSON.stringify({ seed, laptop: laptop.facts })})`)
    engine.run(`(function (console, crypto) {${read('sql.js/dist/sql-asm-memory-growth.js')}
      initSqlJs().then(function (SQL) { device.SQL = SQL; device.tell({ ready: true }) })
    })({ log: print, warn: print, error: print }, expo.modules.ExpoCrypto)`)
  })
  isOver = true
  engine.stop()
  await laptop.stop()
  return { passed, failures }
}

module.exports = { runApp }
