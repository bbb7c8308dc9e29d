// The problem: a worker must hear of each change once, across its own restarts. Log order cannot serve, since an offline
// device's writes arrive late and belong early. Nor can a position alone: a revocation voids entries that the worker has seen,
// an undo brings them back, and an entry that waits for its key shows after later ones. And to note each change as it happens
// would slow down every app that has no use for it.
//
// So nothing is noted. State is a function of a set of entries, and a cursor names the set that the worker has been shown.
// A pass moves that set to the entries that count now, one entry at a time, and gives what each step changes:
//
//   first the step that the cursor is in the middle of, if any
//   then new checkpoints, since all later steps depend on them, and the cursor must tell if one stops standing
//   then the entries that have become void, from the last to arrive to the first
//   then the new entries that a compaction covers
//   then the other new entries, in order of arrival
//
// A checkpoint changes what entries mean that the worker has been shown. So an erasure's step restates its ids, when it begins
// to stand and when it stops. A compacted entry's step restates what it has written, if no other compacted one writes that later.
// While a compacted entry waits for its key or payload, every step restates, since the worker may hold a value that that entry overwrote.
//
// Invariants:
// 1. The changes up to a cursor add up to the state of its `shown` entries, and the first `done` changes of its open step.
// 2. The changes of a step depend only on its entry, on `shown` and on the checkpoints. So they are the same after a restart or a
//    rebuild. If a checkpoint comes in the middle of a step, that step starts over.
// 3. A step that was begun is finished, even if its entry no longer counts. A later step then takes it back.
import { Condition } from '../../base/async/condition.js'
import { cancelAll, checkWaitOptions } from '../../base/async/waiting.js'
import { yielder } from '../../base/async/yielding.js'
import { lowerBound } from '../../base/containers/maps-and-lists.js'
import { clipped, includes, intersection, type Range, rangeAt, union, without } from '../../base/containers/ranges.js'
import { hasCode, PlaitError } from '../../base/errors.js'
import { checkFlag, checkKnownOptions, checkString } from '../../base/options/arguments.js'
import type { Hash } from '../../codec/cid.js'
import { Cursor } from '../../log/cursor.js'
import type { EntryRef } from '../../log/record.js'
import { entriesIn } from '../../log/traversal.js'
import { carriedAt } from '../checkpoints/reading/carriers.js'
import { Operation } from '../operation.js'
import { MISSING } from '../read-result.js'
import type { Replica } from '../replica.js'
import { invalidCursor } from './cursor-codec.js'
import { heldIn, Progress } from './progress.js'
import { entryAt, unreadable, writeInfoOf } from './reading.js'
import type { ChangeInfo, ChangesOptions, FeedState, FeedStep, PendingChange, Restatement, StateAt } from './types.js'

/** What a step and each of its changes count for, in bytes, towards the next pause for the event loop. */
const STEP_WEIGHT = 512
const IDLE_MS = 3_600_000

/** The entries that count, and that do not wait for a key. */
export function countingIn({ log: { state }, materializer }: Replica): Range[] {
  const left = union(state.voidRanges.void, state.damageState.hidden, ...materializer.viewState.pending.values())
  const { all = [], basis = [] } = state.checkpoints ?? {}
  const checkpoints = all.map(({ position }) => ({ from: position, to: position + 1 }))
  return union(without(heldIn(state), union(left, checkpoints)), basis)
}

/** Any change of the standing checkpoints changes it, short of a coincidence that only repeats or skips within one step. */
const numberOf = (basis: readonly Range[]): number =>
  basis.reduce((sum, { from, to }) => (sum * 31 + from * 7 + to) % 2 ** 40, 0)

class Feed<Body extends object> {
  readonly #replica: Replica
  readonly #stateAt: StateAt<Body>
  readonly #signal: AbortSignal | undefined
  readonly #pace = yielder()
  readonly #isLive: boolean
  #progress: Progress

  constructor(
    replica: Replica,
    stateAt: StateAt<Body>,
    progress: Progress,
    signal: AbortSignal | undefined,
    isLive: boolean,
  ) {
    this.#isLive = isLive
    this.#replica = replica
    this.#stateAt = stateAt
    this.#progress = progress
    this.#signal = signal
  }

  /** Gives the changes up to the present end of the log. Returns false if it gave up, because other entries count by now. */
  async *pass(): AsyncGenerator<Body & ChangeInfo, boolean> {
    const replica = this.#replica
    const { log } = replica
    const [{ epoch }, { end }] = [log, log.state]
    this.#checkRunning()
    await replica.readable()
    // A backup may have been restored into the empty store meanwhile.
    if (this.#progress.isAtStart) this.#progress = await Progress.atStart(replica)
    this.#checkRunning()
    if (log.epoch !== epoch) return false
    const progress = this.#progress
    // Payloads are on their way back, after a checkpoint has stopped standing. Their return wakes a live feed.
    const missing = replica.materializer.viewState.pending.get(MISSING) ?? []
    if (this.#isLive && intersection(missing, progress.shown).length > 0) return true
    checkReadable(replica, progress)
    const { checkpoints } = log.state
    const isFresh = progress.isAtStart
    const wanted = clipped(countingIn(replica), 0, end)
    if (!progress.openStep && includes(wanted, progress.shown) && includes(progress.shown, wanted)) return true
    const compacted = checkpoints?.compacted ?? []
    const waiting = union(...replica.materializer.viewState.pending.values())
    const restatesAll = intersection(compacted, waiting).length > 0
    let state: FeedState<Body> | undefined
    let isErasurePending = false
    try {
      state = await this.#stateAt(progress.shown)
      for await (const [ref, isAdded] of this.#stepsTo(wanted)) {
        this.#checkRunning()
        if (log.epoch !== epoch) return false
        const read = await replica.reader.read(ref)
        const erased = checkpoints && (await this.#erasedAt(ref.position))
        const waitsFor = typeof read === 'string' ? read : typeof erased === 'string' ? erased : undefined
        if (waitsFor && (!isAdded || progress.openStep)) throw unreadable(log, waitsFor)
        isErasurePending ||= waitsFor !== undefined && erased !== undefined
        // Were the erasure cancelled before its step, nothing would tell the worker of what it had pruned.
        if (waitsFor || (isErasurePending && rangeAt(checkpoints?.pruned ?? [], ref.position))) continue
        const operation = read instanceof Operation ? read : undefined
        const isCompacted = isAdded && (restatesAll || rangeAt(compacted, ref.position) !== undefined)
        const step = { ref, operation, isAdded, isCompacted, shown: progress.shown }
        const changes = await (Array.isArray(erased) ? state.restate?.(erased, progress.shown) : state.step(step))
        await this.#pace(STEP_WEIGHT + (operation?.encodedValue.length ?? 0))
        if (log.epoch !== epoch) return false
        yield* this.#give(changes ?? [], step, numberOf(checkpoints?.basis ?? []) + Number(restatesAll), isFresh)
      }
      return true
    } catch (error) {
      // A checkpoint that has come meanwhile may have taken away what the step was about to read.
      if (log.epoch !== epoch && !hasCode(error, 'ABORTED') && !replica.isClosed) return false
      throw error
    } finally {
      await state?.release?.()
    }
  }

  async *#stepsTo(wanted: readonly Range[]): AsyncGenerator<[ref: EntryRef, isAdded: boolean]> {
    const { log } = this.#replica
    const progress = this.#progress
    const { openStep } = progress
    const records = new Cursor(log)
    if (openStep) yield [await entryAt(log, records, openStep.position), openStep.isAdded]
    const { basis = [], compacted = [] } = log.state.checkpoints ?? {}
    async function* adding(part: readonly Range[]): AsyncGenerator<[ref: EntryRef, isAdded: boolean]> {
      for await (const ref of entriesIn(log, without(part, progress.shown), { visible: true })) yield [ref, true]
    }
    yield* adding(intersection(basis, wanted))
    for (const { from, to } of without(progress.shown, wanted).reverse())
      for (let position = to - 1; position >= from; position--) yield [await entryAt(log, records, position), false]
    yield* adding(intersection(compacted, wanted))
    yield* adding(wanted)
  }

  /** The ids of the erasure at a position, or the key that they wait for. */
  async #erasedAt(position: number): Promise<string[] | Hash | undefined> {
    const { log, reader } = this.#replica
    const { all = [] } = log.state.checkpoints ?? {}
    const checkpoint = all[lowerBound(all.length, (at) => all[at].position >= position)]
    if (checkpoint?.position !== position || !checkpoint.isErasure || checkpoint.extra === undefined) return undefined
    const carried = await carriedAt(reader, checkpoint.extra, log.state)
    return typeof carried === 'string' ? carried : [...(carried.erased ?? [])]
  }

  /** A worker that `isFresh` has been shown nothing before this pass, and so need not hear of what is no longer there. */
  async *#give(
    changes: readonly PendingChange<Body>[],
    { ref, isAdded }: FeedStep,
    basis: number,
    isFresh: boolean,
  ): AsyncGenerator<Body & ChangeInfo> {
    const progress = this.#progress
    const first = progress.openStep?.basis === basis ? progress.openStep.done : 0
    if (first >= changes.length) progress.finish(ref, isAdded)
    for (let at = first; at < changes.length; at++) {
      await this.#pace(STEP_WEIGHT)
      const body = await changes[at]()
      this.#checkRunning()
      if (at + 1 < changes.length) progress.begin(ref, isAdded, at + 1, basis)
      else progress.finish(ref, isAdded)
      const { pruned, type } = (body ?? {}) as Partial<Restatement<unknown>>
      if (body && !(isFresh && pruned && type === 'delete' && !changes[at].isOfShown))
        yield { cursor: progress.cursor, ...body, ...writeInfoOf(this.#replica.log, ref), voided: !isAdded }
    }
  }

  #checkRunning(): void {
    if (this.#signal?.aborted) checkWaitOptions({ signal: this.#signal })
    this.#replica.checkOpen()
  }
}

function checkReadable({ log, materializer }: Replica, progress: Progress): void {
  // Stranded entries move to new positions when the damage ends, so a cursor that named them would be of no use.
  if (log.state.hasStranded) throw log.damage ?? new PlaitError('DAMAGED', 'The store is damaged')
  progress.checkHeld(log.state)
  // Nobody need ever send the payload of a void entry, and without it that entry cannot be taken back.
  if (intersection(intersection(log.state.missing, log.state.voidRanges.void), progress.touched).length > 0)
    throw invalidCursor('includes a write that has become void, and whose content was pruned')
  // The entries that a compaction had emptied gave no change, which only the later ones that it covers would have made right.
  const { shown } = progress
  for (const { stands, isErasure, position, read, pruned } of log.state.checkpoints?.all ?? []) {
    const isHalfShown = !stands && !isErasure && rangeAt(shown, position) && !includes(shown, read)
    if (isHalfShown && intersection(pruned, shown).length > 0)
      throw invalidCursor('lies within what was pruned by a compaction that no longer stands')
  }
  for (const [key, waiting] of materializer.viewState.pending)
    if (intersection(waiting, progress.shown).length > 0) throw unreadable(log, key)
}

/** Calls `wake` whenever there may be further changes, or a reason to stop. Returns the function that ends this. */
function watch({ log, events }: Replica, signal: AbortSignal | undefined, wake: () => void): () => void {
  // A key can come by another log, which only the event tells of.
  events.on('replicated', wake).on('closed', wake)
  signal?.addEventListener('abort', wake)
  return cancelAll(log.observe({ onAppend: wake, reset: wake }), () => {
    events.off('replicated', wake).off('closed', wake)
    signal?.removeEventListener('abort', wake)
  })
}

async function progressAt(replica: Replica, now: number, since: string | null | undefined): Promise<Progress> {
  if (since === undefined || since === null) return Progress.atStart(replica)
  if (checkString('since', since) !== 'now') return Progress.at(replica, since)
  await replica.readable()
  return Progress.atEnd(replica, () => clipped(countingIn(replica), 0, now))
}

/** `now` is the end of the log when the loop began, which was before this code had loaded. */
export async function* changeFeed<Body extends object>(
  replica: Replica,
  stateAt: StateAt<Body>,
  now: number,
  options: ChangesOptions | undefined,
): AsyncGenerator<Body & ChangeInfo, void> {
  const given = checkKnownOptions('The options of changes', options, ['since', 'live', 'signal'])
  const isLive = checkFlag('live', given.live, false)
  const { signal } = checkWaitOptions({ signal: given.signal })
  const feed = new Feed(replica, stateAt, await progressAt(replica, now, given.since), signal, isLive)
  const woken = new Condition()
  let isBehind = true
  const wake = (): void => {
    isBehind = true
    woken.notify()
  }
  const stopWatching = isLive ? watch(replica, signal, wake) : undefined
  try {
    for (;;) {
      isBehind = false
      if (!(yield* feed.pass())) continue
      if (!isLive) return
      // The timer keeps a worker's process running, which a directory's watcher does not.
      while (!isBehind) await woken.untilOrTimeout(() => isBehind, replica.runtime, IDLE_MS)
    }
  } catch (error) {
    if (!replica.isClosed || hasCode(error, 'ABORTED')) throw error
    // A close is how a live feed ends. Any other must not seem to have caught up.
    if (!isLive) replica.checkOpen()
  } finally {
    stopWatching?.()
  }
}
