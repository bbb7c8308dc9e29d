// A checkpoint in the making. It writes carriers as they fill, so that memory does not grow with the log, and the checkpoint last.
// 1. Carriers have no effect without their checkpoint, so a draft that fails or is killed changes nothing.
// 2. It is worked out for one epoch of the log, and stores nothing in another. `drafting` then starts over.
// 3. Whoever prunes a carrier gives each entry that had a remnant in it a new one (`#pruneCarriers`).
import { KeyedMutex } from '../../base/async/keyed-mutex.js'
import { yielder } from '../../base/async/yielding.js'
import { CHECKPOINTS } from '../../base/checkpoint-limits.js'
import { extend, extendDown, intersection, type Range, rangeAt, union, without } from '../../base/containers/ranges.js'
import { describe, PlaitError } from '../../base/errors.js'
import { concatBytes } from '../../codec/bytes.js'
import { type Hash, hashToCid } from '../../codec/cid.js'
import type { Batch } from '../../log/batch.js'
import { type Checkpoint, type Checkpoints, follows, hashOf, only, unionOf } from '../../log/checkpoints/checkpoints.js'
import { Graph } from '../../log/checkpoints/graph.js'
import { namesOf } from '../../log/checkpoints/names.js'
import { encodePlan, encodeTerms, type Plan, type Terms } from '../../log/checkpoints/terms.js'
import { joinParts, LAST_PART, splitPayload } from '../../log/format/chunking.js'
import type { EntryRef } from '../../log/record.js'
import { entriesIn } from '../../log/traversal.js'
import { CARRIER, encodeOperation, Operation } from '../operation.js'
import type { CheckpointHost } from './host.js'
import { type Carried, decodeCarrier, encodeCarrier } from './reading/carriers.js'
import { contentOf, idsOf, withoutIds } from './reading/meaning.js'
import { rewriterOf } from './reading/rewriters.js'
import type { Compacted, Rewriter, Rewritten } from './types.js'

/** What an entry counts for besides its payload, in bytes, towards the next pause for the event loop. */
const ENTRY_WEIGHT = 256

const OUTDATED = new PlaitError('ABORTED', 'The log has changed')

/**
 * What a draft finds in an entry. It is `'unread'` if a key or a payload is missing, and unset if the entry has no operation.
 * `uncut` is the operation before any ids were taken out.
 */
export type Found =
  | { operation: Operation; isCut: false }
  | { operation: Operation | undefined; isCut: true; uncut: Operation }
  | 'unread'
  | undefined

type Closing = Pick<Plan, 'kind' | 'covers'> & { extra?: Carried | undefined }

/** An operation as `encodeOperation` gives it. Its value is not decoded. */
function payloadOf({ remnant, op, key, encodedValue }: Operation): Uint8Array {
  return remnant ?? concatBytes([encodeOperation(op, key, null).subarray(0, -1), encodedValue])
}

export class Draft {
  readonly replica: CheckpointHost
  readonly rewriter: Rewriter
  readonly checkpoints: Checkpoints | undefined
  /** Covered entries that were not read, or in a compaction are void. In any order. */
  readonly skipped: Range[] = []
  /** The checkpoints whose remnants or bars have gone into this one. */
  readonly reliesOn = new Set<Checkpoint>()
  readonly #erased: ReadonlySet<string>
  readonly #isDryRun: boolean
  readonly #epoch: number
  readonly #pace = yielder()
  readonly #result: Compacted = { hash: null, entries: 0, bytes: 0, unread: 0 }
  readonly #emptied: Range[] = []
  readonly #written: { carrier: Hash; entries: Range[] }[] = []
  readonly #ownCarriers: Range[] = []
  /** The entries that have remnants in each carrier that was met, and whether it holds an erased id. */
  readonly #met = new Map<number, { holds: Range[]; isTainted: boolean }>()
  /** What those carriers say is left of void entries whose payloads are missing. Nobody may ever bring these. */
  readonly #lastRemnants = new Map<number, Uint8Array | undefined>()
  #open = { remnants: new Map<Hash, Uint8Array>(), entries: [] as Range[], bytes: 0 }

  constructor(replica: CheckpointHost, rewriter: Rewriter, erased: ReadonlySet<string>, isDryRun: boolean) {
    this.replica = replica
    this.rewriter = rewriter
    this.checkpoints = replica.log.state.checkpoints
    this.#erased = erased
    this.#isDryRun = isDryRun
    this.#epoch = replica.log.epoch
  }

  get isEmpty(): boolean {
    return this.#emptied.length + this.#written.length + this.#open.entries.length === 0
  }

  isPruned(position: number): boolean {
    return rangeAt(this.checkpoints?.pruned ?? [], position) !== undefined
  }

  /** Lets other work run now and then. Throws once the draft is of no use. */
  async pace({ record, position }: EntryRef): Promise<void> {
    await this.#pace(ENTRY_WEIGHT + record.entryAt(position).payload.length)
    this.#checkCurrent()
  }

  /** What an entry means once the erased ids, old and new, are taken out. It also notes the carriers that it meets. */
  async read(ref: EntryRef): Promise<Found> {
    const { reader } = this.replica
    await this.pace(ref)
    // They hold remnants of what this draft prunes, and so would pass for stale ones.
    if (rangeAt(this.#ownCarriers, ref.position)) return undefined
    const { read, source } = await contentOf(reader, ref, this.checkpoints)
    if (typeof read === 'string') return 'unread'
    if (!(read instanceof Operation)) return undefined
    if (read.op === CARRIER) return source ? undefined : this.#meet(ref, read)
    const left = await this.#cut(read, this.checkpoints?.barsIn(ref, source) ?? [])
    if (left === 'unread') return left
    if (left === 'same') return { operation: read, isCut: false }
    if (source) this.reliesOn.add(source)
    const operation = left === 'nothing' ? undefined : reader.remnantOf(ref, left)
    return { operation: operation instanceof Operation ? operation : undefined, isCut: true, uncut: read }
  }

  /** How many bytes of content an operation has. */
  sizeOf(operation: Operation): number {
    const { remnant, encodedKey, encodedValue } = operation
    return (encodedKey?.length ?? 0) + ((remnant && this.rewriter.sizeOfRemnant?.(operation)) ?? encodedValue.length)
  }

  skip(position: number, isUnread: boolean): void {
    extendDown(this.skipped, position)
    if (isUnread) this.#result.unread++
  }

  /** Prunes an entry, with the earlier parts of its operation. `was` is the size of what it holds now. */
  async prune(ref: EntryRef, remnant: Uint8Array | undefined, was: number): Promise<void> {
    const { position } = ref
    const { hash } = ref.record.entryAt(position)
    this.#result.entries++
    const left = remnant && was > 0 ? this.replica.reader.remnantOf(ref, remnant) : undefined
    this.#result.bytes += Math.max(0, was - (left instanceof Operation ? this.sizeOf(left) : 0))
    await this.#pruneParts(ref)
    if (!remnant) return extendDown(this.#emptied, position)
    if (this.#open.bytes + remnant.length > CHECKPOINTS.carrierBytes) await this.#closeCarrier()
    this.#open.remnants.set(hash, remnant)
    this.#open.bytes += hash.length + remnant.length
    extendDown(this.#open.entries, position)
  }

  /** Prunes an entry that is no write of the app's: a carrier, or a part of an operation. */
  async discard(ref: EntryRef): Promise<void> {
    await this.#pruneParts(ref)
    extendDown(this.#emptied, ref.position)
  }

  /** Writes the checkpoint, unless it would have no effect. */
  async close({ kind, covers, extra }: Closing): Promise<Compacted> {
    await this.#pruneCarriers()
    if (this.#isDryRun || (this.isEmpty && !extra)) return this.#result
    await this.#closeCarrier()
    const extraCarrier = extra && (await this.#writeCarrier(extra))
    const { log, membership } = this.replica
    const graph = new Graph(log)
    const remnants: Plan['remnants'][number][] = []
    for (const { carrier, entries } of this.#written) remnants.push({ carrier, entries: await namesOf(graph, entries) })
    const also = await this.#looseVoid()
    const pieces = encodePlan({
      kind,
      covers,
      reliesOn: Array.from(this.reliesOn, hashOf),
      extra: extraCarrier,
      // A segment that starts outside the checkpoint's past would name nothing, not even its ancestors.
      skipped: await namesOf(graph, without(union(this.skipped), log.state.voidRanges.unreachable)),
      carriers: await namesOf(graph, this.#ownCarriers),
      emptied: await namesOf(
        graph,
        without(
          union(this.#emptied),
          unionOf(this.#written, ({ entries }) => entries),
        ),
      ),
      remnants,
    })
    const compose = (batch: Batch): Hash => {
      this.#checkCurrent()
      const signer = membership.signerFor('admin', batch.permissions)
      const append = (terms: Terms, parents?: readonly Hash[]): Hash =>
        batch.appendAccess(() => ({ op: 'checkpoint', terms: encodeTerms(terms) }), signer, parents).hash
      const parts = pieces.slice(0, -1).map((bytes) => append({ kind: 'part', bytes }))
      const left = [...also]
      while (left.length > CHECKPOINTS.voidParents)
        append({ kind: 'part', bytes: new Uint8Array(0) }, left.splice(0, CHECKPOINTS.voidParents))
      return append({ kind: 'checkpoint', parts, bytes: pieces[pieces.length - 1] }, left)
    }
    const hash = await membership.writeAccess(compose, { lookUp: (batch) => batch.fetch(also) })
    return { ...this.#result, hash: hashToCid(hash) }
  }

  get #pruned(): Range[] {
    return union(
      this.#emptied,
      this.#open.entries,
      unionOf(this.#written, ({ entries }) => entries),
    )
  }

  /** The last of the pruned entries that are void and have nothing built on them. A checkpoint names only its own past. */
  async #looseVoid(): Promise<Hash[]> {
    const { log } = this.replica
    const tips = new Set<Hash>()
    for await (const { entry } of entriesIn(log, intersection(this.#pruned, log.state.voidRanges.unreachable))) {
      for (const parent of entry.parents) tips.delete(parent)
      tips.add(entry.hash)
    }
    return [...tips]
  }

  #checkCurrent(): void {
    this.replica.checkOpen()
    if (this.replica.log.epoch !== this.#epoch) throw OUTDATED
  }

  async #cut(operation: Operation, bars: readonly Checkpoint[]): Promise<Rewritten | 'unread'> {
    const ids = await idsOf(this.replica.reader, bars, this.checkpoints)
    if (typeof ids === 'string') return 'unread'
    if (ids.size + this.#erased.size === 0) return 'same'
    const isErased = (id: string): boolean => {
      if (this.#erased.has(id)) return true
      for (const [erasure, erased] of ids) if (erased.has(id)) return Boolean(this.reliesOn.add(erasure))
      return false
    }
    return withoutIds(this.rewriter, operation, isErased)
  }

  /** Any writer can make an entry that looks like a carrier. Only an admin's can ever be one. */
  async #meet(ref: EntryRef, carrier: Operation): Promise<'unread' | undefined> {
    const { log, reader } = this.replica
    const { remnants } = decodeCarrier(carrier)
    const accessClock = ref.record.accessClockAt(ref.position)
    const isByAdmin = log.permissions.allows({ writer: carrier.header.writer, role: 'admin', accessClock }, accessClock)
    if (!remnants || !isByAdmin) return undefined
    const graph = new Graph(log)
    const positions = await graph.positionsOf([...remnants.keys()])
    const met = {
      holds: unionOf(
        positions.filter((position) => position >= 0),
        only,
      ),
      isTainted: false,
    }
    const { erasures = [] } = this.checkpoints ?? {}
    for (const [at, bytes] of [...remnants.values()].entries()) {
      const isLast = log.state.isVoid(positions[at]) && rangeAt(log.state.missing, positions[at])
      if ((met.isTainted && !isLast) || positions[at] < 0 || erasures.length + this.#erased.size === 0) continue
      const target = { record: await graph.recordAt(positions[at]), position: positions[at] }
      const remnant = reader.remnantOf(target, bytes)
      const bars = erasures.filter((erasure) => !follows(target.record.accessClockAt(target.position), erasure))
      const left = remnant instanceof Operation ? await this.#cut(remnant, bars) : 'same'
      if (left === 'unread') return left
      met.isTainted ||= left !== 'same'
      if (isLast) this.#lastRemnants.set(positions[at], left === 'same' ? bytes : left === 'nothing' ? undefined : left)
    }
    this.#met.set(ref.position, met)
    return undefined
  }

  async #pruneParts(ref: EntryRef): Promise<void> {
    if (ref.record.entryAt(ref.position).payload[0] !== LAST_PART || this.isPruned(ref.position)) return
    await joinParts(this.replica.log, ref, (_, position) => {
      extendDown(this.#emptied, position)
      return true
    })
  }

  /** Prunes each carrier that holds an erased id, or a remnant that this draft replaces. */
  async #pruneCarriers(): Promise<void> {
    const carriers = new Map(this.#met)
    for (const { remnants } of this.checkpoints?.standing ?? [])
      for (const { carrier, entries } of remnants)
        if (!carriers.has(carrier)) carriers.set(carrier, { holds: [...entries], isTainted: false })
    const changed = this.#pruned
    const stale = [...carriers].filter(
      ([position, { holds, isTainted }]) =>
        !this.isPruned(position) && (isTainted || intersection(holds, changed).length > 0),
    )
    const { log } = this.replica
    const heldIn = (some: typeof stale): Range[] =>
      without(
        unionOf(some, ([, { holds }]) => holds),
        changed,
      )
    const unread: Range[] = []
    for await (const ref of entriesIn(log, heldIn(stale)))
      if (!this.#lastRemnants.has(ref.position) && (await this.read(ref)) === 'unread')
        extend(unread, ref.position, ref.position + 1)
    const movable = stale.filter(([, { holds }]) => intersection(holds, unread).length === 0)
    // A follow-up comes back to these.
    for (const carrier of stale) if (carrier[1].isTainted && !movable.includes(carrier)) this.skip(carrier[0], true)
    for await (const ref of entriesIn(log, heldIn(movable))) {
      if (this.#lastRemnants.has(ref.position)) {
        await this.#move(ref, this.#lastRemnants.get(ref.position))
        continue
      }
      const found = await this.read(ref)
      const source = this.checkpoints?.sourceOf(ref.position)?.checkpoint
      if (found === 'unread') throw OUTDATED
      if (found?.operation && this.rewriter.isValid(found.operation)) await this.#move(ref, payloadOf(found.operation))
      else if (found || source) await this.#move(ref, undefined)
      if (source) this.reliesOn.add(source)
    }
    for await (const ref of entriesIn(
      log,
      unionOf(movable, ([position]) => only(position)),
    ))
      await this.discard(ref)
  }

  /** Gives an entry a new remnant, which is not counted as a change. */
  async #move(ref: EntryRef, remnant: Uint8Array | undefined): Promise<void> {
    await this.prune(ref, remnant, 0)
    this.#result.entries--
  }

  async #closeCarrier(): Promise<void> {
    const { remnants, entries } = this.#open
    if (remnants.size === 0) return
    this.#open = { remnants: new Map(), entries: [], bytes: 0 }
    this.#written.push({ carrier: this.#isDryRun ? ('' as Hash) : await this.#writeCarrier({ remnants }), entries })
  }

  async #writeCarrier(carried: Carried): Promise<Hash> {
    const { membership } = this.replica
    const payload = encodeCarrier(carried)
    const { hash, positions } = await membership.writeAccess((batch) => {
      this.#checkCurrent()
      const signer = membership.signerFor('admin', batch.permissions)
      const parts = splitPayload(membership.keyring?.seal(batch, signer, payload) ?? payload)
      const entries = parts.map((part) => batch.write(part, signer))
      return { hash: entries[entries.length - 1].hash, positions: { from: batch.end - parts.length, to: batch.end } }
    })
    this.#ownCarriers.push(positions)
    return hash
  }
}

export function checkIsAdmin({ membership, log }: CheckpointHost): void {
  if (membership.holder('admin')) return
  throw new PlaitError('ACCESS_DENIED', `Only an admin may erase from or compact ${describe(log.manifest.name)}`)
}

const mutex = new KeyedMutex<CheckpointHost>()

/** Runs `work` on a new draft, after this device's earlier writes and drafts, and again if the log changes under it. */
export function drafting<T>(
  replica: CheckpointHost,
  { erased = new Set(), isDryRun = false }: { erased?: ReadonlySet<string>; isDryRun?: boolean },
  work: (draft: Draft) => Promise<T>,
): Promise<T> {
  const { log, reader, writer } = replica
  return mutex.run(replica, async () => {
    for (let tries = CHECKPOINTS.tries; tries > 0; tries--) {
      await writer.settled
      await replica.readable()
      replica.checkOpen()
      checkIsAdmin(replica)
      if (log.damage) throw log.damage
      try {
        return await work(new Draft(replica, await rewriterOf(reader), erased, isDryRun))
      } catch (error) {
        if (error !== OUTDATED) throw error
      }
    }
    throw new PlaitError(
      'ABORTED',
      `The members or checkpoints of ${describe(log.manifest.name)} keep changing. Try again`,
    )
  })
}
