// What a file list knows of each file, the notes that change it, and the totals that can be read without the rows.
import { malformed } from '../../base/errors.js'
import { ByteReader, ByteWriter } from '../../codec/bytes.js'
import { type Hash, readHash } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import type { StoredRecord } from '../../storage/storage.js'
import { decodeStatement, isRemoval, rankOf, type Statement } from './statement.js'

/** The statement that counts for a file. Its bytes stay on disk, in the record that ends at `position`. */
export interface Listing {
  readonly rank: number
  readonly signer: PublicKey
  readonly position: number
}

/** The blocks of a file that are stored here. */
export interface Copy {
  /** Names its `BlockLog`. It is random, since a file has no id until all of it has been read. */
  readonly slot: Hash
  /** At least what is stored. */
  readonly bytes: number
  readonly isWhole: boolean
  readonly time: number
}

/**
 * What this replica owes for a row.
 * - `unsent`: it was put or removed here, and no keeper has confirmed that.
 * - `promised`: a device has been told that this one keeps it, and no relay has confirmed it.
 * - `draft` and `discarded`: the row's key is a slot, and no file's id. A put is filling it, or it is to be dropped.
 */
export type Duty = (typeof DUTIES)[number]
const DUTIES = ['none', 'unsent', 'promised', 'draft', 'discarded'] as const

export interface Row {
  readonly listing?: Listing
  readonly copy?: Copy
  readonly duty: Duty
}

export const NO_ROW: Row = { duty: 'none' }

/** One record of a file list: a statement, or a row's new `copy` and `duty`. */
export type Note = Statement | LocalNote
export interface LocalNote {
  readonly id: Hash
  readonly copy: Copy | undefined
  readonly duty: Duty
}

export const isListed = (row: Row | undefined): boolean => row?.listing !== undefined && !isRemoval(row.listing.rank)
export const isRemoved = ({ listing }: Row): boolean => listing !== undefined && isRemoval(listing.rank)
export const isEmpty = ({ listing, copy, duty }: Row): boolean => !listing && !copy && duty === 'none'

function applyNote({ listing, copy, duty }: Row, note: Note, position: number): Row {
  if ('claim' in note) return { listing: { rank: rankOf(note), signer: note.signer, position }, copy, duty }
  return { listing, copy: note.copy, duty: note.duty }
}

/** The first byte of a statement's note. That of a local note is its duty. */
const STATEMENT = 0x80

export function encodeNote(note: Note): Uint8Array {
  if ('claim' in note) return new ByteWriter(1 + note.bytes.length).byte(STATEMENT).bytes(note.bytes).copy()
  const { id, copy, duty } = note
  const writer = new ByteWriter(96).byte(DUTIES.indexOf(duty)).binary(id)
  if (copy) writer.binary(copy.slot).varint(copy.bytes).byte(Number(copy.isWhole)).varint(copy.time)
  return writer.copy()
}

export function decodeNote(store: Hash, bytes: Uint8Array): Note {
  const reader = new ByteReader(bytes)
  const first = reader.byte()
  if (first === STATEMENT) return decodeStatement(store, reader.rest())
  const duty = DUTIES[first]
  if (!duty) throw malformed('a note about a file is of an unknown kind')
  const id = readHash(reader)
  if (reader.remaining === 0) return { id, duty, copy: undefined }
  const copy = { slot: readHash(reader), bytes: reader.varint(), isWhole: reader.byte() === 1, time: reader.varint() }
  reader.end()
  return { id, duty, copy }
}

/** The two halves of a listing's digest. Those of a set are the sums of its listings', modulo 2³². */
export function digestOf(id: Hash, rank: number): [number, number] {
  const wordAt = (start: number): number =>
    (id.charCodeAt(start) << 24) |
    (id.charCodeAt(start + 1) << 16) |
    (id.charCodeAt(start + 2) << 8) |
    id.charCodeAt(start + 3)
  return [Math.imul(wordAt(4) | 1, 2 * rank + 1) >>> 0, Math.imul(wordAt(8) | 1, 2 * rank + 1) >>> 0]
}

export const NO_TOTALS = {
  digestHigh: 0,
  digestLow: 0,
  /** Removed files count too. */
  listings: 0,
  noteBytes: 0,
  heldBytes: 0,
  /** The part of `heldBytes` that may be evicted. */
  cachedBytes: 0,
  unsent: 0,
  promised: 0,
  /** Files that are listed and not whole here. */
  incomplete: 0,
  /** Drafts and discarded copies. */
  loose: 0,
  /** Notes that damage has taken. They are reported until a commit has stored this count. */
  lostNotes: 0,
}

export type Totals = typeof NO_TOTALS

const TOTALS = Object.keys(NO_TOTALS) as (keyof Totals)[]

/** Adds a row to the totals, or with a `sign` of -1 takes it out. */
function countRow(totals: Totals, id: Hash, row: Row, sign: 1 | -1): void {
  const { listing, copy, duty } = row
  if (listing) {
    const [high, low] = digestOf(id, listing.rank)
    totals.digestHigh = (totals.digestHigh + sign * high) >>> 0
    totals.digestLow = (totals.digestLow + sign * low) >>> 0
    totals.listings += sign
  }
  totals.heldBytes += sign * (copy?.bytes ?? 0)
  if (duty === 'none') totals.cachedBytes += sign * (copy?.bytes ?? 0)
  else totals[duty === 'unsent' || duty === 'promised' ? duty : 'loose'] += sign
  if (isListed(row) && !copy?.isWhole) totals.incomplete += sign
}

export function encodeTotals(totals: Totals): Uint8Array {
  const writer = new ByteWriter()
  for (const name of TOTALS) writer.varint(totals[name])
  return writer.copy()
}

export function decodeTotals(state: Uint8Array): Totals {
  const reader = new ByteReader(state)
  return Object.fromEntries(TOTALS.map((name) => [name, reader.varint()])) as Totals
}

/** Changes to the rows that do not show yet. */
export class PendingRows {
  readonly changes = new Map<Hash, Row>()
  readonly totals: Totals
  readonly #rows: ReadonlyMap<Hash, Row>

  constructor(rows: ReadonlyMap<Hash, Row>, totals: Totals) {
    this.#rows = rows
    this.totals = { ...totals }
  }

  rowOf(id: Hash): Row {
    return this.changes.get(id) ?? this.#rows.get(id) ?? NO_ROW
  }

  add(note: Note, { end, bytes }: StoredRecord): void {
    const before = this.rowOf(note.id)
    const after = applyNote(before, note, end)
    countRow(this.totals, note.id, before, -1)
    countRow(this.totals, note.id, after, 1)
    this.totals.noteBytes += bytes.length
    this.changes.set(note.id, after)
  }
}
