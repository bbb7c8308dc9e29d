// The older part of a document's history is kept in segments, which evict overwritten values to stay small, and squash
// their edits to replay quickly. Neither may change the result of a replay, even after a late edit has been put between
// the edits of a segment. See document-history.ts.
import { chunks } from '../../base/containers/maps-and-lists.js'
import { DATABASE } from '../../base/limits.js'
import type { Binary, ByteReader, ByteWriter } from '../../codec/bytes.js'
import { decodeValue } from '../../codec/value-decoder.js'
import { encodeValue } from '../../codec/value-encoder.js'
import { ORDER_BYTES } from '../../log/format/entry.js'
import { indexIn, type Path } from './compare.js'
import { type Edit, type Packed, pack, type State, unpack } from './edit.js'
import { type Op, overlap, VERSION_FIELD } from './ops.js'

/** How many paths are followed at once, which keeps the work linear for wide updates. */
const TRACKED_PATHS = 64

/**
 * A snapshot keeps the checkpoints of this many last segments. Most late edits fall in the tail or in the last segment,
 * and replaying the last segment starts from the checkpoint of the one before it.
 */
const SAVED_CHECKPOINTS = 2

/** Edits that follow each other in log order. */
export interface Segment {
  readonly last: Binary
  readonly edits: readonly Packed[]
  /** A shorter list with the same effect as `edits`, if it saves enough. A replay prefers it. */
  readonly squashedEdits: readonly Packed[] | undefined
  /** A checkpoint: the document's state after this segment. Only a few segments have one. */
  after: State | undefined
}

/**
 * Whether a path has no array index. After a late edit an index may name another item, so an operation on an index is
 * never evicted or squashed.
 */
function isSteady(path: Path): boolean {
  return path.every((step) => indexIn(step) < 0)
}

/**
 * Evicts the large values that a later edit overwrites, by turning their operations into `hollow`. Only a rename that
 * arrives late can expose such a value; see `DocumentHistory.evictedBefore`.
 */
function withValuesEvicted(edits: readonly Edit[], sizes: readonly number[]): Edit[] {
  let overwritten: Path[] = []
  const isOverwritten = (path: Path): boolean =>
    overwritten.some((later) => later.length <= path.length && overlap(later, path))
  const visit = (op: Op, { onceKey }: Edit, isLarge: boolean): Op => {
    const [name, path] = op
    if (name === 'rename') overwritten = []
    if (!['set', 'unset', 'replace', 'hollow'].includes(name) || !isSteady(path) || path[0] === VERSION_FIELD) return op
    if (isOverwritten(path)) return isLarge && name !== 'unset' ? ['hollow', path] : op
    // An edit with an idempotency key is skipped if an earlier one with that key arrives, so it may overwrite nothing.
    if (onceKey === null && overwritten.length < TRACKED_PATHS) overwritten.push(path)
    return op
  }
  const result = [...edits]
  for (let index = edits.length - 1; index >= 0; index--) {
    const edit = edits[index]
    const ops = edit.ops.toReversed().map((op) => visit(op, edit, sizes[index] > DATABASE.evictedEditBytes))
    if (ops.reverse().some((op, at) => op !== edit.ops[at])) result[index] = { ...edit, ops }
  }
  return result
}

/** One operation that does what these two on one path do, if there is one. */
function merged(earlier: Op, later: Op): Op | undefined {
  const assigns = ([name]: Op): boolean => name === 'set' || name === 'hollow'
  if (assigns(earlier) && assigns(later)) return later
  if (later[0] !== 'inc' || (earlier[0] !== 'inc' && earlier[0] !== 'sum')) return undefined
  const counted = earlier[0] === 'sum' ? (earlier[2] as (number | bigint)[]) : [earlier[2], 1]
  if (Object.is(counted.at(-2), later[2])) counted[counted.length - 1] = Number(counted.at(-1)) + 1
  else counted.push(later[2], 1)
  return ['sum', later[1], counted]
}

function squashed(edits: readonly Edit[]): Edit[] {
  const squashedEdits: Edit[] = []
  let ops: Op[] | undefined
  /** The indexes in `ops` of the operations that no later one overlaps, so that a new one can be merged into them. */
  let open: number[] = []
  for (const edit of edits) {
    if (edit.onceKey !== null || edit.ops.some(([name, path]) => path.length === 0 || name === 'rename')) {
      squashedEdits.push(edit)
      ops = undefined
      continue
    }
    if (!ops) {
      ops = []
      open = []
      squashedEdits.push({ ...edit, ops })
    }
    for (const op of edit.ops) {
      const known = ops
      const at = open.find((place) => known[place][1].length === op[1].length && overlap(known[place][1], op[1]))
      const both = at === undefined ? undefined : merged(ops[at], op)
      if (both) ops[at as number] = both
      else {
        open = open.filter((place) => !overlap(known[place][1], op[1]))
        if (isSteady(op[1]) && open.length < TRACKED_PATHS) open.push(ops.length)
        ops.push(op)
      }
    }
  }
  return squashedEdits
}

const countOps = (edits: readonly Edit[]): number => edits.reduce((total, { ops }) => total + ops.length, 0)

export const bytesIn = (edits: readonly Packed[]): number => edits.reduce((total, { length }) => total + length, 0)

/** With `mayEvict`, large overwritten values are evicted. They can be read from the log again. */
function segmentOf(packed: readonly Packed[], mayEvict: boolean): Segment {
  const whole = packed.map(unpack)
  const sizes = packed.map(({ length }) => length)
  const edits = mayEvict ? withValuesEvicted(whole, sizes) : whole
  const squashedEdits = squashed(edits)
  return {
    last: edits[edits.length - 1].order,
    edits: edits.map((edit, index) => (edit === whole[index] ? packed[index] : pack(edit))),
    squashedEdits: countOps(squashedEdits) * 4 <= countOps(edits) ? squashedEdits.map(pack) : undefined,
    after: undefined,
  }
}

export function segmentsOf(edits: Packed[], mayEvict: boolean): Segment[] {
  const parts = edits.length < 2 * DATABASE.segmentEdits ? [edits] : chunks(edits, DATABASE.segmentEdits)
  return parts.map((part) => segmentOf(part, mayEvict))
}

export function writeEdits(writer: ByteWriter, edits: readonly Packed[]): void {
  writer.list(edits, (packed) => writer.varint(packed.length).binary(packed))
}

export function readEdits(reader: ByteReader): Packed[] {
  return reader.list('edits', Infinity, () => reader.binary(reader.varint()))
}

export function writeSegments(writer: ByteWriter, segments: readonly Segment[]): void {
  const checkpoints = segments.slice(-SAVED_CHECKPOINTS)
  writer.list(segments, (segment) => {
    writeEdits(writer, segment.edits)
    writeEdits(writer, segment.squashedEdits ?? [])
    writer.block(encodeValue(checkpoints.includes(segment) ? (segment.after ?? null) : null))
  })
}

export function readSegments(reader: ByteReader): Segment[] {
  return reader.list('runs', Infinity, () => {
    const [edits, squashedEdits] = [readEdits(reader), readEdits(reader)]
    const after = (decodeValue(reader.block('a checkpoint', Infinity)) as State | null) ?? undefined
    const last = edits[edits.length - 1].slice(0, ORDER_BYTES)
    return { last, edits, squashedEdits: squashedEdits.length > 0 ? squashedEdits : undefined, after }
  })
}
