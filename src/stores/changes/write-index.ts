// The problem: a change has the value before it, but a view holds only the last write to each key. To search the log for the
// one before would make each resume cost the whole history.
//
// So the first feed of a store builds an index: for each key, a linked list of its writes, from the last in log order to the
// first. It lives in flat arrays, so that it loads as quickly as a snapshot, beside which it is saved and like which it is
// encrypted. It is only a cache: one that is lost or does not fit the log is built again.
//
// Invariants:
// 1. It has exactly the writes of the entries in `#progress.shown`, void or not. So one index serves every cursor.
//    They were read under the checkpoints of `#basis`, and the index is of no use under any others.
// 2. A write's `Link` never changes.
import { type Range, rangeAt, sameRanges, sizeOf, without } from '../../base/containers/ranges.js'
import { toPlaitError } from '../../base/errors.js'
import { ByteReader, ByteWriter, concatBytes, NO_BYTES } from '../../codec/bytes.js'
import { decodeText, encodeText } from '../../codec/utf8.js'
import { SHORT_HASH_BYTES } from '../../log/entry-index.js'
import { CLOCK_BYTES, writeOrder } from '../../log/format/entry.js'
import type { EntryRef } from '../../log/record.js'
import { metadataKey } from '../../storage/storage.js'
import type { Operation } from '../operation.js'
import type { Replica } from '../replica.js'
import { decodeSnapshot, encodeSnapshot } from '../snapshots/snapshot-codec.js'
import { ByteTable } from '../views/byte-table.js'
import { Progress } from './progress.js'
import { operationsIn } from './reading.js'

/** The offset at which a write's row ends, or 0 for none. A row has the next link, the position, and the order. */
export type Link = number

const [LINK_BYTES, POSITION_BYTES, ORDER_BYTES] = [4, 7, CLOCK_BYTES * 2 + SHORT_HASH_BYTES]
const ROW_BYTES = LINK_BYTES + POSITION_BYTES + ORDER_BYTES

/** It is saved once it has grown by this many entries and by this share, which keeps the total work linear. */
const SAVE_AFTER_ENTRIES = 256
const SAVE_AFTER_SHARE = 1 / 16

export type KeysOf = (operation: Operation | undefined) => Iterable<Uint8Array>

const indexes = new WeakMap<Replica, Promise<WriteIndex>>()

function uintAt(bytes: Uint8Array, offset: number, width: number): number {
  let value = 0
  for (let at = offset; at < offset + width; at++) value = value * 256 + bytes[at]
  return value
}

const bytesOf = (link: Link): Uint8Array => new ByteWriter(LINK_BYTES).uint(link, LINK_BYTES).view()

const basisOf = ({ log }: Replica): readonly Range[] => log.state.checkpoints?.basis ?? []

const cacheKeyOf = ({ log }: Replica): string => metadataKey(log.manifest.cid, 'writes')

export class WriteIndex {
  readonly #replica: Replica
  readonly #progress: Progress
  readonly #basis: readonly Range[]
  #firsts = new ByteTable()
  readonly #rows = new ByteWriter()
  #saved = 0
  #unsaved = 0
  #isSaving = false
  /** It has taken an entry under other checkpoints, and so is of no use even once its own stand again. */
  #isMixed = false

  private constructor(replica: Replica, progress: Progress) {
    this.#replica = replica
    this.#progress = progress
    this.#basis = basisOf(replica)
  }

  /** The store's index, with at least the entries at these positions. */
  static async covering(replica: Replica, ranges: readonly Range[], keysOf: KeysOf): Promise<WriteIndex> {
    const loading = indexes.get(replica) ?? WriteIndex.#load(replica)
    indexes.set(replica, loading)
    loading.catch(() => indexes.delete(replica))
    const index = await loading
    if (!index.#isCurrent) {
      if (indexes.get(replica) === loading) indexes.delete(replica)
      return WriteIndex.covering(replica, ranges, keysOf)
    }
    for await (const [ref, operation] of operationsIn(replica.reader, without(ranges, index.#progress.shown)))
      index.add(ref, keysOf(operation))
    index.saveIfDue()
    return index
  }

  static async #load(replica: Replica): Promise<WriteIndex> {
    const saved = await WriteIndex.#restore(replica).catch(() => undefined)
    return saved ?? new WriteIndex(replica, await Progress.atStart(replica))
  }

  static async #restore(replica: Replica): Promise<WriteIndex | undefined> {
    const bytes = await replica.snapshots.context.cache?.get(cacheKeyOf(replica))
    const snapshot = bytes && decodeSnapshot(new ByteReader(bytes), replica.reader.keyring)
    const body = snapshot?.open()
    if (!snapshot || !body) return undefined
    const index = new WriteIndex(replica, await Progress.at(replica, decodeText(snapshot.head)))
    const reader = new ByteReader(body)
    if (!sameRanges(reader.ranges(), index.#basis)) return undefined
    index.#firsts = ByteTable.read(reader)
    index.#rows.bytes(reader.rest())
    index.#saved = sizeOf(index.#progress.shown)
    return index
  }

  /** Does nothing for an entry that it has. */
  add(ref: EntryRef, keys: Iterable<Uint8Array>): void {
    if (rangeAt(this.#progress.shown, ref.position)) return
    this.#isMixed ||= !this.#isCurrent
    const rows = this.#rows
    for (const key of keys) {
      writeOrder(rows.uint(0, LINK_BYTES).uint(ref.position, POSITION_BYTES), ref.record.entryAt(ref.position))
      // The row keeps only the start of the hash.
      rows.length -= rows.length % ROW_BYTES
      const link = rows.length
      let [previous, next] = [0, this.#firstOf(key)]
      while (next && this.#isLater(next, link)) [previous, next] = [next, this.#nextOf(next)]
      rows.buffer.set(bytesOf(next), link - ROW_BYTES)
      if (previous) rows.buffer.set(bytesOf(link), previous - ROW_BYTES)
      else this.#firsts.set(this.#firsts.find(key), key, bytesOf(link), NO_BYTES)
    }
    this.#progress.finish(ref, true)
    this.#unsaved++
  }

  /** The last write to a key in log order whose position passes `test`. With `below`, it looks only before that write. */
  lastWrite(key: Uint8Array, test: (position: number) => boolean, below?: Link): Link {
    let link = below ? this.#nextOf(below) : this.#firstOf(key)
    while (link && !test(this.positionOf(link))) link = this.#nextOf(link)
    return link
  }

  positionOf(link: Link): number {
    return uintAt(this.#rows.buffer, link - ROW_BYTES + LINK_BYTES, POSITION_BYTES)
  }

  saveIfDue(): void {
    const replica = this.#replica
    const { cache } = replica.snapshots.context
    const isDue = this.#unsaved >= Math.max(SAVE_AFTER_ENTRIES, this.#saved * SAVE_AFTER_SHARE)
    if (!isDue || !cache || this.#isSaving || replica.isClosed || !this.#isCurrent) return
    this.#isSaving = true
    const save = async (): Promise<void> => {
      this.#saved += this.#unsaved
      this.#unsaved = 0
      const pieces = [new ByteWriter().ranges(this.#basis).view(), ...this.#firsts.pieces(), this.#rows.copy()]
      const parts = await encodeSnapshot(encodeText(this.#progress.cursor), pieces, replica.reader.keyring)
      await (cache.setParts?.(cacheKeyOf(replica), parts) ?? cache.set(cacheKeyOf(replica), concatBytes(parts)))
    }
    // As a tracked write, it is over before a close, and so before a drop deletes it.
    void replica.writer
      .track(save)
      .catch((error) => replica.report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot save the index of a change feed')))
      .finally(() => {
        this.#isSaving = false
      })
  }

  get #isCurrent(): boolean {
    return !this.#isMixed && sameRanges(this.#basis, basisOf(this.#replica))
  }

  #firstOf(key: Uint8Array): Link {
    const row = this.#firsts.find(key)
    return row < 0 ? 0 : uintAt(this.#firsts.value(row), 0, LINK_BYTES)
  }

  #nextOf(link: Link): Link {
    return uintAt(this.#rows.buffer, link - ROW_BYTES, LINK_BYTES)
  }

  #isLater(one: Link, other: Link): boolean {
    const { buffer } = this.#rows
    let back = ORDER_BYTES
    while (back > 1 && buffer[one - back] === buffer[other - back]) back--
    return buffer[one - back] > buffer[other - back]
  }
}
