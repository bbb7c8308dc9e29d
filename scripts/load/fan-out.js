// 1,000 clients in 100 stores. In each store one writes, and the other nine must get every write.
import { setTimeout as after } from 'node:timers/promises'
import { shared } from '../bench/measures.js'
import { median } from '../bench/workload.js'
import { programs, query, startPostgres } from '../postgres/server.js'
import { hocuspocus, plaitdb, room } from './clients.js'
import { inTime, latencyText, percentiles, table, times, whole } from './figures.js'
import { cpuMsOf, startHocuspocus, startRelay } from './servers.js'

const STORES = 100
const READERS = 9
const WRITES_PER_SECOND = 300
/** The writes of each store in each phase. */
const PHASES = { warm: 20, paced: 20, single: 60, eight: 160 }
const WRITES = Object.values(PHASES).reduce((sum, count) => sum + count)

async function gather(protocol, store, urls) {
  const counts = times(READERS, () => 0)
  const group = { sentAt: [], latencies: [], delivered: 0, progressed() {} }
  const reader = (at) => (count) => {
    const now = performance.now()
    for (; counts[at] < count; counts[at]++) group.latencies.push(now - group.sentAt[counts[at]])
    group.delivered = Math.min(...counts)
    group.progressed()
  }
  group.sockets = await Promise.all(
    times(READERS + 1, (at) => protocol.join(urls[at % urls.length], store, at > 0 ? reader(at - 1) : () => {})),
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

async function measure(protocol, stores, servers, database) {
  const groups = []
  for (const store of stores)
    groups.push(
      await gather(
        protocol,
        store,
        servers.map(({ url }) => url),
      ),
    )
  const cpu = () => [servers.reduce((total, { pid }) => total + cpuMsOf(pid), 0), database ? cpuMsOf(database.pid) : 0]
  const flat = async (count, window) => {
    const [start, before] = [performance.now(), cpu()]
    await Promise.all(groups.map((group) => group.pump(count, window)))
    const rate = (count * STORES * READERS * 1000) / (performance.now() - start)
    return [rate, ...cpu().map((ms, at) => (ms - before[at]) / (count * STORES))]
  }
  await flat(PHASES.warm, 1)
  const [p50, p99] = await paced(groups)
  const [single, serverMs, databaseMs] = await flat(PHASES.single, 1)
  const [eight] = await flat(PHASES.eight, 8)
  const peak = Math.max(...servers.map(({ peakMb }) => peakMb()))
  for (const socket of groups.flatMap(({ sockets }) => sockets)) socket.terminate()
  await Promise.all(servers.map(({ stop }) => stop()))
  return { single, eight, p50, p99, serverMs, databaseMs, peak }
}

const storesFor = (protocol) =>
  shared(protocol, () => Promise.all(times(STORES, (at) => protocol.make(`store-${at}`, WRITES))))

/** One run of a row that needs no PostgreSQL. */
export async function fanOutOnce(name) {
  const [protocol, start] = name === 'relay' ? [plaitdb, startRelay] : [hocuspocus, startHocuspocus]
  return inTime(name, measure(protocol, await storesFor(protocol), [await start()]))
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
  ].filter(([name, , , needsPostgres]) => isChosen(name) && (postgres || !needsPostgres))
  const row = table(
    'Server',
    'Deliveries/s, 1 in flight',
    '8 in flight',
    'Latency, p50 / p99',
    'CPU for a write',
    'Peak memory',
  )
  for (const [name, protocol, start, needsPostgres] of systems) {
    const results = []
    for (let run = 0; run < runs; run++) {
      results.push(
        await inTime(
          name,
          measure(protocol, await storesFor(protocol), [await start()].flat(), needsPostgres && postgres),
        ),
      )
    }
    const of = (figure) => median(results.map((result) => result[figure]))
    const cpu = `${of('serverMs').toFixed(2)} ms${needsPostgres ? ` + ${of('databaseMs').toFixed(2)} in PostgreSQL` : ''}`
    row(
      name,
      whole(of('single')),
      whole(of('eight')),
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
