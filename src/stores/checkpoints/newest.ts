// The problem: a store that is opened with `newest` has every header, and must choose which payloads to fetch. Its list must also
// have no hole: after a long absence it holds some old items, and none of the many that followed them.
//
// It walks down from the heads until it has passed as many items as the app has asked for. A missing payload counts as an item,
// and is fetched. If it turns out to be none, the next walk goes further. What lies beyond the first hole is hidden.
import { checkWaitOptions, ignore, type WaitOptions } from '../../base/async/waiting.js'
import { extendDown, intersection, type Range, rangeAt, union } from '../../base/containers/ranges.js'
import { checkKnownOptions } from '../../base/options/arguments.js'
import { hashToCid } from '../../codec/cid.js'
import { unionOf } from '../../log/checkpoints/checkpoints.js'
import { checkReplaces } from '../../log/checkpoints/replace-records.js'
import { orderKey } from '../../log/format/entry.js'
import { newestFirst } from '../../log/traversal.js'
import type { SequenceView } from '../views/sequence-view.js'
import type { CheckpointHost } from './host.js'
import { awaitPayloads } from './missing.js'

export class NewestWindow {
  /** The order of the newest missing entry that has an item above it. */
  hole: string | undefined
  readonly #replica: CheckpointHost
  /** How many items the app has asked for. */
  #count: number
  #isOpen = false

  constructor(replica: CheckpointHost, count: number) {
    checkReplaces(replica.log)
    this.#replica = replica
    this.#count = count
  }

  /** The missing payloads that the window needs. It also finds the `hole`. */
  async wanted(): Promise<Range[]> {
    const replica = this.#replica
    const { log } = replica
    await replica.readable()
    const [{ missing, checkpoints }, view] = [log.state, replica.view as SequenceView]
    const wanted: Range[] = []
    let [items, held, hole]: [number, number, string?] = [0, 0]
    for await (const { record, position } of missing.length > 0 ? newestFirst(log, log.state.sortedHeads()) : []) {
      const entry = record.entryAt(position)
      if (log.state.isVoid(position)) continue
      if (rangeAt(missing, position)) {
        if (held > 0 || this.#count === 0) hole ??= orderKey(entry)
        if (items++ >= this.#count) break
        extendDown(wanted, position)
      } else if (view.locate(hashToCid(entry.hash))?.present) [items, held] = [items + 1, held + 1]
    }
    this.hole = hole
    // The ids of an erasure are needed to read any entry that has not seen it.
    return union(
      wanted,
      intersection(
        unionOf(checkpoints?.standing ?? [], ({ carriers }) => carriers),
        missing,
      ),
    )
  }

  /** Hides what this device has kept from earlier times beyond the newest items. A further open of the store changes nothing. */
  async open(limitTo: (count: number) => unknown): Promise<void> {
    if (this.#isOpen) return
    this.#isOpen = true
    await this.wanted()
    limitTo(this.#count)
  }

  /** Resolves once so many items are held, or all. Rejects if that needs a peer, and none can do it in time. */
  async grow(count: number, options: WaitOptions | undefined): Promise<void> {
    const waiting = checkWaitOptions(checkKnownOptions('The options of loadMore', options, ['timeout', 'signal']))
    const replica = this.#replica
    const before = this.#count
    this.#count = Math.max(before, count)
    try {
      const fetched = (): Promise<boolean> =>
        replica.replication.until<boolean>(waiting, 'for older items of', (resolve, reject) => {
          awaitPayloads(replica).then(resolve, reject)
          return ignore
        })
      if ((await this.wanted()).length > 0 && !(await fetched())) await replica.synced(waiting)
    } catch (error) {
      this.#count = before
      throw error
    }
  }
}
