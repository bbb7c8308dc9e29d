// A payload starts with a byte that gives its form. An operation too big for one entry is cut into parts, written
// as a chain, and takes effect with the last. An empty payload holds no operation.
import { malformed } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import { ByteReader, ByteWriter, concatBytes } from '../../codec/bytes.js'
import { Cursor } from '../cursor.js'
import type { Log } from '../log.js'
import type { EntryRef } from '../record.js'
import { DATA, type Entry } from './entry.js'

export const WHOLE = 0
export const PART = 1
export const LAST_PART = 2

/** Every part but the first has exactly this size, so joining costs no more than the bytes that were really sent. */
const PART_BYTES = FORMAT.payloadBytes - 16
const MOST_PARTS = Math.ceil(FORMAT.operationBytes / PART_BYTES)

/** Cuts a payload of the form `WHOLE` into parts if it is too big for one entry. */
export function splitPayload(whole: Uint8Array): Uint8Array[] {
  if (whole.length <= FORMAT.payloadBytes) return [whole]
  const operation = whole.subarray(1)
  const payloads: Uint8Array[] = []
  for (let start = 0, end = operation.length % PART_BYTES || PART_BYTES; start < operation.length; end += PART_BYTES) {
    const writer = new ByteWriter(end - start + 4)
    if (end < operation.length) writer.byte(PART)
    else writer.byte(LAST_PART).varint(payloads.length)
    payloads.push(writer.bytes(operation.subarray(start, end)).view())
    start = end
  }
  return payloads
}

/**
 * The operation that ends at a `LAST_PART`. Gives nothing while one of its parts is lost to damage, or if `accepts`, which is
 * shown each earlier part, refuses one.
 */
export async function joinParts(
  log: Log,
  last: EntryRef,
  accepts: (part: Entry, position: number) => boolean = ({ stub }) => !stub,
): Promise<Uint8Array | undefined> {
  const { payload, writer } = last.record.entryAt(last.position)
  const reader = new ByteReader(payload.subarray(1))
  const earlier = reader.bounded('the number of parts', MOST_PARTS)
  const parts = [reader.rest()]
  const cursor = new Cursor(log, [last.record])
  for (let ref = last; parts.length <= earlier; ) {
    const parents = ref.record.parentsAt(ref.position)
    if (parents.length !== 1 || parts[0].length !== PART_BYTES) throw malformed('its parts do not form a chain')
    const record = await cursor.find(parents[0])
    if (!record) return undefined
    ref = { record, position: parents[0] }
    const part = record.entryAt(ref.position)
    if (!accepts(part, ref.position)) return undefined
    if (part.kind !== DATA || part.writer !== writer || part.payload[0] !== PART) throw malformed('a part is missing')
    parts.unshift(part.payload.subarray(1))
  }
  return concatBytes(parts)
}
