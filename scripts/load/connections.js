// 5,000 clients, each with a store of its own, are held for longer than three heartbeats.
import { strictEqual } from 'node:assert'
import { setTimeout as after } from 'node:timers/promises'
import { connect, openStore, plaitdb } from './clients.js'
import { inTime, latencyText, table, times, whole } from './figures.js'
import { cpuMsOf, startRelay } from './servers.js'
import { startWitness } from './witness.js'

const CLIENTS = 5000
const AT_ONCE = 250
const HOLD_MS = 20_000

export async function connections() {
  const stores = []
  for (let at = 0; at < CLIENTS; at++) stores.push(await plaitdb.make(`store-${at}`, 1))
  const relay = await startRelay()
  const empty = relay.memoryMb()
  const sockets = []
  const join = async (store) => {
    const socket = await connect(relay.url)
    const stored = new Promise((resolve) => {
      void openStore(socket, store, ({ type }) => type === 'ack' && resolve()).then(() => socket.send(store.writes[0]))
    })
    sockets.push(socket)
    await stored
  }
  const start = performance.now()
  const lane = async () => {
    while (stores.length > 0) await join(stores.pop())
  }
  await inTime('Connecting', Promise.all(times(AT_ONCE, lane)))
  const seconds = (performance.now() - start) / 1000
  const before = cpuMsOf(relay.pid)
  await after(HOLD_MS)
  const idleShare = (cpuMsOf(relay.pid) - before) / HOLD_MS
  const stopWitness = await startWitness(relay.url)
  await after(HOLD_MS)
  const latency = await inTime('The witness', stopWitness())
  strictEqual(sockets.filter(({ readyState, OPEN }) => readyState === OPEN).length, CLIENTS)
  strictEqual((await relay.status()).stores, CLIENTS + 1)
  const memory = relay.memoryMb()
  const row = table(
    'Connections held',
    'All connect and write in',
    'Memory',
    'For each',
    'Idle CPU',
    "Another pair's latency, p50 / p99",
  )
  row(
    whole(CLIENTS),
    `${seconds.toFixed(1)} s`,
    `${whole(memory)} MB`,
    `${whole(((memory - empty) * 1000) / CLIENTS)} kB`,
    `${(idleShare * 100).toFixed(1)}% of a core`,
    latencyText(latency),
  )
  for (const socket of sockets) socket.terminate()
  await relay.stop()
}
