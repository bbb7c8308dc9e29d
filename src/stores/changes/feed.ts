// The problem: a worker must hear of each change once, across its own restarts. Log order cannot serve, since an offline
// device's writes arrive late and belong early. Nor can a position alone: a revocation voids entries that the worker has seen,
// an undo brings them back, and an entry that waits for its key shows after later ones. And to note each change as it happens
// would slow down every app that has no use for it.
//
// So nothing is noted. State is a function of a set of entries, and a cursor names the set that the worker has been shown.
// A pass moves that set to the entries that count now, one entry at a time, and gives what each step changes:
//
//   first the step that the cursor is in the middle of, if any
//   then the entries that have become void, from the last to arrive to the first
//   then those that are new, in order of arrival
//
// Invariants:
// 1. The changes up to a cursor add up to the state of its `shown` entries, and the first `done` changes of its open step.
// 2. The changes of a step depend only on its entry and on `shown`. So they are the same after a restart or a rebuild.
// 3. A step that was begun is finished, even if its entry no longer counts. A later step then takes it back.
import { Condition } from '../../base/async/condition.js'
import { cancelAll, checkWaitOptions } from '../../base/async/waiting.js'
import { yielder } from '../../base/async/yielding.js'
import { clipped, includes, type Range, union, without } from '../../base/containers/ranges.js'
import { hasCode, PlaitError } from '../../base/errors.js'
import { checkFlag, checkKnownOptions, checkString } from '../../base/options/arguments.js'
import { Cursor, type EntryRef } from '../../log/cursor.js'
import { entriesIn } from '../../log/traversal.js'
import { Operation } from '../operation.js'
import type { Replica } from '../replica.js'
import { heldIn, Progress } from './progress.js'
import { entryAt, lacksKey, writeInfoOf } from './reading.js'
import type { ChangeInfo, ChangesOptions, FeedState, FeedStep, StateAt } from './types.js'

/** What a step and each of its changes count for, in bytes, towards the next pause for the event loop. */
const STEP_WEIGHT = 512
const IDLE_MS = 3_600_000

/** The entries that count, and that do not wait for a key. */
export function countingIn({ log: { state }, materializer }: Replica): Range[] {
  const left = union(state.voidRanges.void, state.damageState.hidden, ...materializer.viewState.pending.values())
  return without(heldIn(state), left)
}

class Feed<Body extends object> {
  readonly #replica: Replica
  readonly #stateAt: StateAt<Body>
  readonly #signal: AbortSignal | undefined
  readonly #pace = yielder()
  #progress: Progress

  constructor(replica: Replica, stateAt: StateAt<Body>, progress: Progress, signal: AbortSignal | undefined) {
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
    checkReadable(replica, progress)
    const wanted = clipped(countingIn(replica), 0, end)
    if (!progress.openStep && includes(wanted, progress.shown) && includes(progress.shown, wanted)) return true
    const state = await this.#stateAt(progress.shown)
    try {
      for await (const [ref, isAdded] of this.#stepsTo(wanted)) {
        this.#checkRunning()
        if (log.epoch !== epoch) return false
        const read = await replica.reader.read(ref)
        if (typeof read === 'string' && (!isAdded || progress.openStep)) throw lacksKey()
        if (typeof read === 'string') continue
        const operation = read instanceof Operation ? read : undefined
        yield* this.#step(state, { ref, operation, isAdded, shown: progress.shown })
      }
      return true
    } finally {
      await state.release?.()
    }
  }

  async *#stepsTo(wanted: readonly Range[]): AsyncGenerator<[ref: EntryRef, isAdded: boolean]> {
    const { log } = this.#replica
    const progress = this.#progress
    const { openStep } = progress
    const records = new Cursor(log)
    if (openStep) yield [await entryAt(log, records, openStep.position), openStep.isAdded]
    for (const { from, to } of without(progress.shown, wanted).reverse())
      for (let position = to - 1; position >= from; position--) yield [await entryAt(log, records, position), false]
    for await (const ref of entriesIn(log, without(wanted, progress.shown), { visible: true })) yield [ref, true]
  }

  async *#step(state: FeedState<Body>, step: FeedStep): AsyncGenerator<Body & ChangeInfo> {
    const { ref, operation, isAdded } = step
    const progress = this.#progress
    const changes = await state.step(step)
    await this.#pace(STEP_WEIGHT + (operation?.encodedValue.length ?? 0))
    const first = progress.openStep?.done ?? 0
    if (first >= changes.length) progress.finish(ref, isAdded)
    for (let at = first; at < changes.length; at++) {
      await this.#pace(STEP_WEIGHT)
      const body = await changes[at]()
      this.#checkRunning()
      if (at + 1 < changes.length) progress.begin(ref, isAdded, at + 1)
      else progress.finish(ref, isAdded)
      if (body) yield { cursor: progress.cursor, ...body, ...writeInfoOf(this.#replica.log, ref), voided: !isAdded }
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
  const waiting = union(...materializer.viewState.pending.values())
  if (!includes(without(progress.shown, waiting), progress.shown)) throw lacksKey()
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
  const feed = new Feed(replica, stateAt, await progressAt(replica, now, given.since), signal)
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
