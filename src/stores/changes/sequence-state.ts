import { type Range, rangeAt } from '../../base/containers/ranges.js'
import { fromBinary } from '../../codec/bytes.js'
import { cidToHash, type Hash, hashToCid } from '../../codec/cid.js'
import { Cursor } from '../../log/cursor.js'
import type { Operation } from '../operation.js'
import { unlessSenseless } from '../operation.js'
import type { Replica } from '../replica.js'
import { removedBy, type SequenceView } from '../views/sequence-view.js'
import { entryAt, operationAt, restatementOf, transitionOf } from './reading.js'
import type { FeedState, FeedStep, PendingChange } from './types.js'
import { WriteIndex } from './write-index.js'

const targetOf = (operation: Operation | undefined): Hash | undefined =>
  operation?.op === 'DEL' ? unlessSenseless(operation, ({ value }) => removedBy(value)) : undefined

function keysOf(operation: Operation | undefined): Uint8Array[] {
  const target = targetOf(operation)
  return target ? [fromBinary(target)] : []
}

/** An eventlog or a feed. An item is there while its entry is shown and none that removes it is. Only removals are indexed. */
export async function sequenceState(replica: Replica, start: readonly Range[]): Promise<FeedState<object>> {
  const { log, reader } = replica
  const index = (replica.view as SequenceView).isRemovable
    ? await WriteIndex.covering(replica, start, keysOf)
    : undefined
  const records = new Cursor(log)

  async function shownItem(hash: Hash | undefined, shown: readonly Range[]): Promise<Operation | undefined> {
    const [meta] = index && hash ? await log.locate([hash]) : []
    if (!meta || !rangeAt(shown, meta.position)) return undefined
    return operationAt(reader, await entryAt(log, records, meta.position))
  }

  async function step({ ref, operation, isAdded, isCompacted, shown }: FeedStep): Promise<PendingChange<object>[]> {
    index?.add(ref, keysOf(operation))
    index?.saveIfDue()
    const isItem = operation?.op === 'ADD'
    const item = isItem ? operation : await shownItem(targetOf(operation), shown)
    const target = targetOf(operation)
    if (index && isCompacted && target && !item) return [() => ({ id: hashToCid(target), ...restatementOf(undefined) })]
    const counts = (position: number): boolean => position !== ref.position && Boolean(rangeAt(shown, position))
    if (item?.op !== 'ADD' || index?.lastWrite(fromBinary(item.header.hash), counts)) return []
    const appears = isItem === isAdded
    return [
      () => ({
        id: item.hash,
        ...(appears ? transitionOf(undefined, item.value) : transitionOf(item.value, undefined)),
      }),
    ]
  }

  async function restate(ids: readonly string[], shown: readonly Range[]): Promise<PendingChange<object>[]> {
    return ids.map((id) => async () => {
      const item = await shownItem(cidToHash(id), shown)
      const isShown = (position: number): boolean => Boolean(rangeAt(shown, position))
      const isThere = item?.op === 'ADD' && !index?.lastWrite(fromBinary(item.header.hash), isShown)
      return { id, ...restatementOf(isThere ? item.value : undefined) }
    })
  }

  return index ? { step, restate } : { step }
}
