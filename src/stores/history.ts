import { extendDown, includes, intersection, type Range, rangeAt, union, without } from '../base/containers/ranges.js'
import { describe, PlaitError } from '../base/errors.js'
import { invalidArgument } from '../base/options/arguments.js'
import type { Hash } from '../codec/cid.js'
import type { PublicKey } from '../crypto/backend.js'
import { Cursor } from '../log/cursor.js'
import { decodeHeadHash, encodeHeadHash, unknownHeads } from '../log/format/head-hash.js'
import type { Log } from '../log/log.js'
import type { EntryRef } from '../log/record.js'
import { entriesIn, newestFirst } from '../log/traversal.js'
import { encodeOperation, type LogEntry, Operation, toLogEntry } from './operation.js'
import type { OperationReader } from './operation-reader.js'
import type { ReadResult } from './read-result.js'
import type { View, ViewState } from './views/view.js'
import { ViewApplier } from './views/view-applier.js'

const PRUNED = 'PRUNED'

/** Reads the past of one log from storage. */
export class History {
  readonly #log: Log
  readonly #reader: OperationReader

  constructor(reader: OperationReader) {
    this.#log = reader.log
    this.#reader = reader
  }

  /** The writes that are among `heads` and their ancestors, from the last in log order to the first. */
  async *newestFirst(heads: readonly Hash[]): AsyncGenerator<Operation> {
    await this.#checkHeld(heads)
    for await (const ref of newestFirst(this.#log, heads)) {
      const readResult = this.#log.state.isVoid(ref.position) ? undefined : await this.#readOrPruned(ref)
      if (readResult instanceof Operation) yield readResult
    }
  }

  /** Every write that counts, in the order it was stored on this device. */
  async *asStored(): AsyncGenerator<LogEntry> {
    const { end, voidRanges } = this.#log.state
    for await (const entry of this.within(without([{ from: 0, to: end }], voidRanges.void)))
      if (!entry.pruned || entry.payload.op !== PRUNED) yield entry
  }

  /** The writes at these positions, void or not. */
  async *within(ranges: readonly Range[], isBy: (writer: PublicKey) => boolean = () => true): AsyncGenerator<LogEntry> {
    for await (const ref of entriesIn(this.#log, ranges)) {
      const readResult = isBy(ref.entry.writer) && (await this.#readOrPruned(ref))
      if (readResult instanceof Operation) yield readResult.toEntry()
    }
  }

  async heads(): Promise<LogEntry[]> {
    const cursor = new Cursor(this.#log)
    const entries: LogEntry[] = []
    for (const [, { position }] of [...this.#log.state.heads].sort(([left], [right]) => (left < right ? -1 : 1))) {
      const record = await cursor.find(position)
      if (record) entries.push(await this.#entryAt({ record, position }))
    }
    return entries
  }

  /** The state of all that some head hashes name. */
  async at(
    given: string | readonly string[],
    createView: () => View,
  ): Promise<{ view: View; headHash: string; complete: boolean }> {
    if (Array.isArray(given) && given.length === 0) throw invalidArgument('hash', 'a hash, or a list of some', given)
    const heads = Array.isArray(given)
      ? await this.#headsAmong(Array.from(given, decodeHeadHash).flat())
      : decodeHeadHash(given)
    const { view, pending } = await this.replay(heads, createView())
    return { view, headHash: encodeHeadHash(heads.toSorted()), complete: pending.size === 0 }
  }

  /** Fills a new view with `heads` and their ancestors. */
  async replay(heads: readonly Hash[], view: View): Promise<ViewState> {
    const log = this.#log
    await this.#checkHeld(heads)
    const ranges: Range[] = []
    for await (const { position } of newestFirst(log, heads)) extendDown(ranges, position)
    const [past, compacted] = [union(ranges), log.state.checkpoints?.compacted ?? []]
    const applier = new ViewApplier(this.#reader, view)
    if (includes(past, compacted)) await applier.start()
    else if (intersection(past, compacted).length > 0)
      throw new PlaitError('PRUNED', `${describe(log.manifest.name)} has been compacted since, so that state is gone`)
    const cursor = new Cursor(log)
    for (const { from, to } of past) {
      for (applier.position = from; applier.position < to; ) {
        const record = await cursor.find(applier.position, 'up')
        if (!record) throw log.damage ?? new PlaitError('DAMAGED', 'An entry is missing from the log')
        await applier.apply(record, {}, to)
        await applier.view.settle?.(applier)
      }
    }
    return applier
  }

  /** Leaves out repeats and ancestors, so that one set of entries has one head hash. */
  async #headsAmong(hashes: readonly Hash[]): Promise<Hash[]> {
    const [heads, unmet] = [new Set(hashes), new Set(hashes)]
    await this.#checkHeld(hashes)
    for await (const { record, position } of newestFirst(this.#log, [...heads])) {
      const { hash, parents } = record.entryAt(position)
      for (const parent of parents) heads.delete(parent)
      if (unmet.delete(hash) && unmet.size === 0) break
    }
    return [...heads]
  }

  /** An entry of which a checkpoint has left nothing still says who wrote it, and when. */
  async #readOrPruned(ref: EntryRef): Promise<ReadResult> {
    const read = await this.#reader.read(ref)
    const { checkpoints } = this.#log.state
    const isGone = !read && rangeAt(checkpoints?.pruned ?? [], ref.position) && !checkpoints?.isCarrier(ref.position)
    return isGone ? this.#reader.remnantOf(ref, encodeOperation(PRUNED, null, null)) : read
  }

  async #entryAt(ref: EntryRef): Promise<LogEntry> {
    const readResult = await this.#reader.read(ref)
    if (readResult instanceof Operation) return readResult.toEntry()
    return toLogEntry(this.#reader.address, ref.record.entryAt(ref.position), { op: 'NONE', key: null, value: null })
  }

  async #checkHeld(heads: readonly Hash[]): Promise<void> {
    if (!(await this.#log.locate(heads)).includes(undefined)) return
    throw unknownHeads()
  }
}
