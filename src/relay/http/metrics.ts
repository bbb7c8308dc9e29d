import type { TenantFigures } from '../tenants/tenants.js'
import type { RelayFigures } from '../types.js'

/** One value, or a label's name with a value for each of the label's values. */
type Sample = number | [label: string, values: Partial<Record<string, number>>]

/** A name that ends in `_total` is a counter. */
function samplesOf(figures: RelayFigures, tenants: TenantFigures[]): [name: string, help: string, sample: Sample][] {
  const { user, system } = process.cpuUsage()
  const { capacity, ...held } = figures.memory
  const byTenant = (what: 'stores' | 'bytes' | 'connections'): Sample => [
    'tenant',
    Object.fromEntries(tenants.map((usage) => [usage.tenant, usage[what]])),
  ]
  return [
    ['plaitdb_connections', 'Incoming connections.', ['protocol', figures.connections]],
    ['plaitdb_stores', 'Stores in storage, which a cluster shares.', figures.stores],
    ['plaitdb_stored_bytes', 'What the stores count against totalBytes.', figures.bytes],
    ['plaitdb_tenant_stores', 'Stores of each of the largest tenants.', byTenant('stores')],
    ['plaitdb_tenant_stored_bytes', 'What those count against their quota.', byTenant('bytes')],
    ['plaitdb_tenant_connections', 'Their connections, in a cluster to all relays.', byTenant('connections')],
    ['plaitdb_loaded_stores', 'Logs in memory.', figures.loaded],
    ['plaitdb_loaded_rooms', 'Yjs documents in memory.', figures.rooms],
    ['plaitdb_memory_bytes', 'Estimates of what the relay holds.', ['kind', held]],
    [
      'plaitdb_memory_capacity_bytes',
      'What memoryBytes leaves for their sum, or 0 if it is lifted.',
      capacity === Infinity ? 0 : capacity,
    ],
    [
      'plaitdb_peer_up',
      '1 while a relay that this one dials is online.',
      ['url', Object.fromEntries(figures.peers.map(({ url, status }) => [url, Number(status === 'online')]))],
    ],
    ['plaitdb_draining', '1 while the relay is draining.', Number(figures.draining)],
    ['plaitdb_received_bytes_total', 'Bytes from clients.', figures.receivedBytes],
    ['plaitdb_sent_bytes_total', 'Bytes to clients.', figures.sentBytes],
    ['plaitdb_received_messages_total', 'Messages from clients.', figures.receivedMessages],
    ['plaitdb_slowed_seconds_total', 'Time for which clients were not read.', figures.slowedMs / 1000],
    ['plaitdb_refusals_total', 'What an option or a limit turned away.', ['reason', figures.refusals]],
    ['plaitdb_rejected_packs_total', 'Invalid packs from peers.', figures.rejectedPacks],
    ['plaitdb_errors_total', 'Failures of storage and hooks, and refusals by other relays.', figures.errors],
    ['process_start_time_seconds', 'When the process started.', Math.round(performance.timeOrigin / 1000)],
    ['process_cpu_seconds_total', 'User and system CPU time.', (user + system) / 1e6],
    ['process_resident_memory_bytes', 'Resident memory.', process.memoryUsage.rss()],
    ['nodejs_heap_size_used_bytes', 'JavaScript heap in use.', process.memoryUsage().heapUsed],
  ]
}

/** Prometheus's text format. */
export async function metricsOf(
  figures: RelayFigures,
  tenants: TenantFigures[],
): Promise<{ type: string; body: string }> {
  const { Counter, Gauge, Registry } = await import('prom-client')
  const registry = new Registry()
  for (const [name, help, sample] of samplesOf(figures, tenants)) {
    const labelNames = typeof sample === 'number' ? [] : [sample[0]]
    const options = { name, help, labelNames, registers: [registry] }
    const metric = name.endsWith('_total') ? new Counter(options) : new Gauge(options)
    if (typeof sample === 'number') metric.inc(sample)
    else for (const [label, value] of Object.entries(sample[1])) metric.inc({ [sample[0]]: label }, value)
  }
  return { type: registry.contentType, body: await registry.metrics() }
}
