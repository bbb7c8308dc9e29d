// What is done to the tables of LevelDB, whatever the journal holds besides.
import { ByteReader, ByteWriter, NO_BYTES, plainBytes } from '../../codec/bytes.js'
import { encodeText } from '../../codec/utf8.js'
import type { Cache, Commit, RecordRange, StoredRecord } from '../storage.js'
import type { Level } from './database.js'
import { DROPPING, endOf, INDEX, keyOf, MANIFEST, prefixOf, RECORD, recordKey, rowsOf, STATE, UNDOING } from './keys.js'

export async function lastEnd(level: Level, log: string): Promise<number> {
  const [key] = await level.keys({ ...rowsOf(RECORD, prefixOf(log)), reverse: true, limit: 1 }).all()
  return key ? endOf(key) : 0
}

export function putManifests(level: Level, manifests: ReadonlyMap<string, Uint8Array>): Promise<void> {
  const batch = level.batch()
  for (const [log, manifest] of manifests) batch.put(keyOf(MANIFEST, encodeText(log)), manifest)
  return batch.write()
}

export function putCommit(
  batch: ReturnType<Level['batch']>,
  log: string,
  { records, index, state }: Pick<Commit, 'records' | 'index' | 'state'>,
): void {
  const prefix = prefixOf(log)
  for (const { end, bytes } of records) batch.put(recordKey(prefix, end), bytes)
  for (const { key, value } of index) batch.put(keyOf(INDEX, prefix, key), value)
  if (state) batch.put(keyOf(STATE, prefix), state)
}

export async function readRecords(level: Level, log: string, range: RecordRange): Promise<StoredRecord[]> {
  const { after, upTo, reverse, maxBytes } = range
  const prefix = prefixOf(log)
  const [gt, lte] = [recordKey(prefix, after), recordKey(prefix, upTo)]
  const iterator = level.iterator({ gt, lte, reverse, highWaterMarkBytes: maxBytes })
  const records: StoredRecord[] = []
  let bytes = 0
  try {
    for (let rows = await iterator.nextv(4096); rows.length > 0; rows = await iterator.nextv(256)) {
      for (const [key, value] of rows) {
        records.push({ end: endOf(key), bytes: plainBytes(value) })
        bytes += value.length
        if (bytes >= maxBytes) return records
      }
    }
    return records
  } finally {
    await iterator.close()
  }
}

/** The first step hides the log and notes the rest, which the next open finishes if a crash comes between. */
export async function drop(level: Level, log: string): Promise<void> {
  const prefix = prefixOf(log)
  await level.batch([
    { type: 'put', key: keyOf(DROPPING, prefix), value: NO_BYTES },
    { type: 'del', key: keyOf(MANIFEST, encodeText(log)) },
    { type: 'del', key: keyOf(STATE, prefix) },
  ])
  await finishDrop(level, prefix)
}

export async function finishDrop(level: Level, prefix: Uint8Array): Promise<void> {
  for (const table of [RECORD, INDEX]) await level.clear(rowsOf(table, prefix))
  await level.del(keyOf(DROPPING, prefix))
}

/** Notes how a log stands, for `undo`. */
export async function mark(level: Level, log: string): Promise<void> {
  const name = encodeText(log)
  const [manifest, state = NO_BYTES] = await level.getMany([keyOf(MANIFEST, name), keyOf(STATE, prefixOf(log))])
  const row = new ByteWriter().byte(Number(manifest !== undefined)).varint(await lastEnd(level, log))
  await level.put(keyOf(UNDOING, name), row.bytes(state).view(), { sync: true })
}

/** Puts a log back as it was marked. The index rows that stay are of entries that nobody else has seen. */
export async function undo(level: Level, log: string, cache: Cache): Promise<void> {
  const [name, prefix] = [encodeText(log), prefixOf(log)]
  const reader = new ByteReader((await level.get(keyOf(UNDOING, name))) as Uint8Array)
  const [existed, end, state] = [reader.byte(), reader.varint(), reader.rest()]
  await cache.del(log)
  await level.clear({ gt: recordKey(prefix, end), lt: rowsOf(RECORD, prefix).lt })
  if (end === 0) await level.clear(rowsOf(INDEX, prefix))
  const batch = level.batch().del(keyOf(UNDOING, name))
  if (state.length > 0) batch.put(keyOf(STATE, prefix), state)
  else batch.del(keyOf(STATE, prefix))
  if (!existed) batch.del(keyOf(MANIFEST, name))
  await batch.write({ sync: true })
}
