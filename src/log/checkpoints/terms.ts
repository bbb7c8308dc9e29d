// The bytes inside a `checkpoint` op. docs/format.md describes them, and docs/checkpoints.md what they mean.
import { CHECKPOINTS } from '../../base/checkpoint-limits.js'
import { malformed, PlaitError } from '../../base/errors.js'
import { ByteReader, ByteWriter, concatBytes } from '../../codec/bytes.js'
import { type Hash, readHash } from '../../codec/cid.js'

/**
 * Some entries among `start` and its ancestors, taken from the last in log order to the first. The `runs` say in turn how
 * many of those are named, and how many are passed over.
 */
export interface Segment {
  readonly start: Hash
  readonly runs: readonly number[]
}

export type Names = readonly Segment[]

export interface Plan {
  readonly kind: 'compaction' | 'erasure'
  readonly covers: readonly Hash[]
  readonly reliesOn: readonly Hash[]
  /** The carrier of an erasure's ids, or of a compaction's summary. */
  readonly extra: Hash | undefined
  /** Covered entries that its writer could not read, or in a compaction found void. */
  readonly skipped: Names
  /** Every entry that holds one of its carriers, or a part of one. */
  readonly carriers: Names
  /** The pruned entries of which nothing is left. */
  readonly emptied: Names
  /** The other pruned entries, by the carrier of their remnants. */
  readonly remnants: readonly { readonly carrier: Hash; readonly entries: Names }[]
}

export interface Ruling {
  readonly kind: 'cancellation' | 'renewal'
  readonly target: Hash
}

/** A plan that is too large for one entry starts in `part`s, and ends in the checkpoint that lists those. */
export type Terms =
  | Ruling
  | { readonly kind: 'part'; readonly bytes: Uint8Array }
  | { readonly kind: 'checkpoint'; readonly parts: readonly Hash[]; readonly bytes: Uint8Array }

const TERMS = ['checkpoint', 'part', 'cancellation', 'renewal'] as const
const PLANS = ['compaction', 'erasure'] as const

const writeHashes = (writer: ByteWriter, hashes: readonly Hash[]): ByteWriter =>
  writer.list(hashes, (hash) => writer.binary(hash))

const readHashes = (reader: ByteReader, limit = Infinity): Hash[] =>
  reader.list('hashes', limit, () => readHash(reader))

export function encodeTerms(terms: Terms): Uint8Array {
  const writer = new ByteWriter().byte(TERMS.indexOf(terms.kind))
  if (terms.kind === 'checkpoint') writeHashes(writer, terms.parts)
  return ('target' in terms ? writer.binary(terms.target) : writer.bytes(terms.bytes)).view()
}

/** Gives nothing for terms that are malformed. */
export function decodeTerms(bytes: Uint8Array): Terms | undefined {
  return unlessMalformed(() => {
    const reader = new ByteReader(bytes)
    const kind = TERMS[reader.bounded('a kind', TERMS.length - 1)]
    if (kind === 'part') return { kind, bytes: reader.rest() }
    if (kind === 'checkpoint') return { kind, parts: readHashes(reader, CHECKPOINTS.parts), bytes: reader.rest() }
    const target = readHash(reader)
    reader.end()
    return { kind, target }
  })
}

/** In pieces that each fit in an entry. */
export function encodePlan(plan: Plan): Uint8Array[] {
  const writer = new ByteWriter(1024).byte(PLANS.indexOf(plan.kind))
  const writeNames = (names: Names): unknown =>
    writer.list(names, ({ start, runs }) => writer.binary(start).list(runs, (run) => writer.varint(run)))
  for (const hashes of [plan.covers, plan.reliesOn, plan.extra ? [plan.extra] : []]) writeHashes(writer, hashes)
  for (const names of [plan.skipped, plan.carriers, plan.emptied]) writeNames(names)
  writer.list(plan.remnants, ({ carrier, entries }) => writer.binary(carrier) && writeNames(entries))
  const { partBytes, parts } = CHECKPOINTS
  if (writer.length > partBytes * parts)
    throw new PlaitError('TOO_LARGE', 'One checkpoint cannot name so many entries. Compact or erase in several steps')
  const bytes = writer.view()
  return Array.from({ length: Math.ceil(bytes.length / partBytes) }, (_, at) =>
    bytes.subarray(at * partBytes, (at + 1) * partBytes),
  )
}

function readSegment(reader: ByteReader): Segment {
  const start = readHash(reader)
  const runs = reader.list('runs', Infinity, () => reader.varint())
  if (runs.length % 2 === 0 || runs.some((run, at) => run === 0 || (at % 2 === 1 && run > CHECKPOINTS.skippedNames)))
    throw malformed('the runs of a segment are out of bounds')
  return { start, runs }
}

/** Gives nothing for a plan that is malformed. */
export function decodePlan(pieces: readonly Uint8Array[]): Plan | undefined {
  return unlessMalformed(() => {
    const reader = new ByteReader(concatBytes(pieces))
    const readNames = (): Names => reader.list('segments', Infinity, () => readSegment(reader))
    const plan = {
      kind: PLANS[reader.bounded('a kind', PLANS.length - 1)],
      covers: readHashes(reader),
      reliesOn: readHashes(reader),
      extra: readHashes(reader, 1).at(0),
      skipped: readNames(),
      carriers: readNames(),
      emptied: readNames(),
      remnants: reader.list('carriers', Infinity, () => ({ carrier: readHash(reader), entries: readNames() })),
    }
    reader.end()
    return plan
  })
}

function unlessMalformed<T>(decode: () => T): T | undefined {
  try {
    return decode()
  } catch {
    return undefined
  }
}
