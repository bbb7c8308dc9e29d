// About 1,000 clients, in 100 stores of nine readers or in 10 stores of 100. In each store one more writes, and all must get every write.
import { setTimeout as after } from 'node:timers/promises'
import { shared } from '../bench/measures.js'
import { median } from '../bench/workload.js'
import { programs, query, startPostgres } from '../postgres/server.js'
import { hocuspocus, plaitdb, room } from './clients.js'
import { inTime, latencyText, percentiles, table, times, whole } from './figures.js'
import { cpuMsOf, startHocuspocus, startRelay } from './servers.js'

const STORES = 100
const READERS = 9
const LARGE = { stores: 10, readers: 100 }
const WRITES_PER_SECOND = 300
/** The writes of each store in each phase. */
const PHASES = { warm: 20, paced: 20, single: 60, eight: 160 }
const WRITES = Object.values(PHASES).reduce((sum, count) => sum + count)

async function gather(protocol, store, urls, readers) {
  const counts = times(readers, () => 0)
  const group = { sentAt: [], latencies: [], delivered: 0, progressed() {} }
  const reader = (at) => (count) => {
    const now = performance.now()
    for (; counts[at] < count; counts[at]++) group.latencies.push(now - group.sentAt[counts[at]])
    group.delivered = Math.min(...counts)
    group.progressed()
  }
  group.sockets = await Promise.all(
    times(readers + 1, (at) => protocol.join(urls[at % urls.length], store, at > 0 ? reader(at - 1) : () => {})),
  )
  group.write = (time = performance.now()) => group.sockets[0].send(store.writes[group.sentAt.push(time) - 1])
  /** Keeps so many writes on their way, until all readers have `count` more. */
  group.pump = (count, window) =>
    new Promise((resolve) => {
      const end = group.sentAt.length + count
      group.progressed = () => {
        while (group.sentAt.length < Math.min(end, group.delivered + window)) group.write()
        if (group.delivered === end) resolve()
      }
      group.progressed()
    })
  return group
}

/** The stores take turns at a steady rate, whatever has been delivered. */
async function paced(groups) {
  const start = performance.now()
  for (const group of groups) group.latencies = []
  for (let at = 0; at < PHASES.paced * STORES; at++) {
    const wait = start + (at * 1000) / WRITES_PER_SECOND - performance.now()
    if (wait > 0) await after(wait)
    groups[at % STORES].write()
  }
  await Promise.all(groups.map((group) => group.pump(0, 0)))
  return percentiles(groups.flatMap(({ latencies }) => latencies))
}

/** With `byStore`, all clients of a store reach the same server. Otherwise they are spread over all. */
async function connectAll(protocol, stores, readers, { servers, database, byStore }) {
  const urls = servers.map(({ url }) => url)
  const groups = []
  for (const [at, store] of stores.entries())
    groups.push(await gather(protocol, store, byStore ? [urls[at % urls.length]] : urls, readers))
  const cpu = () => [servers.reduce((total, { pid }) => total + cpuMsOf(pid), 0), database ? cpuMsOf(database.pid) : 0]
  /** Gives the deliveries a second, and the CPU time for a write of the servers and of the database. */
  const flat = async (count, window) => {
    const [start, before] = [performance.now(), cpu()]
    await Promise.all(groups.map((group) => group.pump(count, window)))
    const rate = (count * groups.length * readers * 1000) / (performance.now() - start)
    return [rate, ...cpu().map((ms, at) => (ms - before[at]) / (count * groups.length))]
  }
  const stop = () => {
    for (const socket of groups.flatMap(({ sockets }) => sockets)) socket.terminate()
    return Promise.all(servers.map(({ stop }) => stop()))
  }
  return { groups, flat, stop }
}

async function measure(protocol, stores, setup) {
  const { groups, flat, stop } = await connectAll(protocol, stores, READERS, setup)
  await flat(PHASES.warm, 1)
  const [p50, p99] = await paced(groups)
  const [single, serverMs, databaseMs] = await flat(PHASES.single, 1)
  const [eight] = await flat(PHASES.eight, 8)
  const peak = Math.max(...setup.servers.map(({ peakMb }) => peakMb()))
  await stop()
  return { single, eight, p50, p99, serverMs, databaseMs, peak }
}

async function measureLarge(protocol, stores, setup) {
  const { flat, stop } = await connectAll(protocol, stores.slice(0, LARGE.stores), LARGE.readers, setup)
  await flat(PHASES.warm + PHASES.paced, 1)
  const [large] = await flat(PHASES.single + PHASES.eight, 1)
  await stop()
  return { large }
}

const storesFor = (protocol) =>
  shared(protocol, () => Promise.all(times(STORES, (at) => protocol.make(`store-${at}`, WRITES))))

/** One run of a row that needs no PostgreSQL. */
export async function fanOutOnce(name) {
  const [protocol, start] = name === 'relay' ? [plaitdb, startRelay] : [hocuspocus, startHocuspocus]
  return inTime(name, measure(protocol, await storesFor(protocol), { servers: [await start()] }))
}

export async function fanOut(runs, isChosen) {
  const postgres = programs && (await startPostgres())
  let url
  const onPostgres = (count) => async () => {
    url = await postgres.newDatabase()
    return Promise.all(times(count, () => startRelay('--postgres', url)))
  }
  const systems = [
    ['Hocuspocus with SQLite', hocuspocus, startHocuspocus],
    ['relay', plaitdb, startRelay],
    ['relay, `--durability process`', plaitdb, () => startRelay('--durability', 'process')],
    ['relay, y-websocket rooms', room, startRelay],
    ['one relay on PostgreSQL', plaitdb, onPostgres(1), true],
    ['two relays on PostgreSQL', plaitdb, onPostgres(2), true],
    ['two relays on PostgreSQL, one for each store', plaitdb, onPostgres(2), true, true],
  ].filter(([name, , , needsPostgres]) => isChosen(name) && (postgres || !needsPostgres))
  const row = table(
    'Server',
    'Deliveries/s, 1 in flight',
    '8 in flight',
    '100 readers',
    'Latency, p50 / p99',
    'CPU for a write',
    'Peak memory',
  )
  // The systems take turns, since the machine's speed drifts.
  const allResults = systems.map(() => [])
  for (let run = 0; run < runs; run++) {
    for (const [at, [name, protocol, start, needsPostgres, byStore]] of systems.entries()) {
      const result = {}
      for (const part of [measureLarge, measure]) {
        const stores = await storesFor(protocol)
        const setup = { servers: [await start()].flat(), database: needsPostgres && postgres, byStore }
        Object.assign(result, await inTime(name, part(protocol, stores, setup)))
      }
      allResults[at].push(result)
    }
  }
  for (const [at, [name, , , needsPostgres]] of systems.entries()) {
    const results = allResults[at]
    const of = (figure) => median(results.map((result) => result[figure]))
    const cpu = `${of('serverMs').toFixed(2)} ms${needsPostgres ? ` + ${of('databaseMs').toFixed(2)} in PostgreSQL` : ''}`
    row(
      name,
      whole(of('single')),
      whole(of('eight')),
      whole(of('large')),
      latencyText([of('p50'), of('p99')]),
      cpu,
      `${whole(of('peak'))} MB`,
    )
  }
  if (url) {
    const [{ disk, counted }] = await query(
      url,
      `SELECT (SELECT sum(pg_total_relation_size(oid)) FROM pg_class WHERE relkind = 'r' AND relname LIKE 'plaitdb%') AS disk,
        sum(bytes) AS counted FROM plaitdb_logs`,
    )
    const each = (bytes) => whole(bytes / STORES / WRITES)
    console.log(`\nA write counts ${each(counted)} bytes against a quota, and takes ${each(disk)} in PostgreSQL.`)
  }
  if (!postgres) console.log('\nSkipped for want of PostgreSQL: the rows of the cluster.')
  await postgres?.remove()
}
