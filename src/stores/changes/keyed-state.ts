import { setBounded } from '../../base/containers/maps-and-lists.js'
import { type Range, rangeAt } from '../../base/containers/ranges.js'
import { type Binary, equalBytes, fromBinary, NO_BYTES, toBinary } from '../../codec/bytes.js'
import { decodeText, encodeText } from '../../codec/utf8.js'
import { decodeValue } from '../../codec/value-decoder.js'
import { Cursor } from '../../log/cursor.js'
import type { Operation } from '../operation.js'
import { unlessSenseless } from '../operation.js'
import type { Replica } from '../replica.js'
import type { KeyedView } from '../views/keyed-view.js'
import { entryAt, missingEntry, operationAt, restatementOf, transitionOf } from './reading.js'
import type { FeedState, FeedStep, PendingChange } from './types.js'
import { type Link, WriteIndex } from './write-index.js'

/** How many earlier writes of several keys are kept decoded. */
const KEPT_WRITES = 64

/** Encoded values by key. That of a deletion is empty. */
type Pairs = Map<Binary, Uint8Array>

/** The write that gives a key its value. `link` is unset until it is needed. */
interface Winner {
  readonly position: number
  readonly order: string
  readonly value: Uint8Array
  readonly link?: Link
}

const NO_WINNER: Winner = { position: -1, order: '', value: NO_BYTES }

const decoded = (value: Uint8Array): unknown => (value.length > 0 ? decodeValue(value) : undefined)

function pairsIn({ view }: Replica, operation: Operation | undefined): Pairs {
  const pairs = unlessSenseless(operation, (valid) => (view as KeyedView).pairsIn(valid)) ?? []
  return new Map(pairs.map(([key, value]) => [toBinary(key), value]))
}

const keysOf = (pairs: Pairs): Uint8Array[] => Array.from(pairs.keys(), fromBinary)

/** A keyvalue store or a docstore as some entries leave it. It holds only the keys that steps have touched. */
class KeyedState implements FeedState<object> {
  readonly #replica: Replica
  readonly #index: WriteIndex
  readonly #records: Cursor
  readonly #winners = new Map<Binary, Winner>()
  readonly #earlier = new Map<number, [order: string, pairs: Pairs]>()

  constructor(replica: Replica, index: WriteIndex) {
    this.#replica = replica
    this.#index = index
    this.#records = new Cursor(replica.log)
  }

  async step({ ref, operation, isAdded, isCompacted, shown }: FeedStep): Promise<PendingChange<object>[]> {
    const { position } = ref
    const pairs = pairsIn(this.#replica, operation)
    const order = operation?.order ?? ''
    this.#index.add(ref, keysOf(pairs))
    this.#index.saveIfDue()
    const changes: PendingChange<object>[] = []
    for (const [key, value] of pairs) {
      const was = this.#winners.get(key) ?? (await this.#lastWrite(key, shown))
      let is = was
      if (isAdded && order > was.order) is = { position, order, value: value.slice() }
      else if (!isAdded && was.position === position) is = await this.#lastWrite(key, shown, was)
      this.#winners.set(key, is)
      const id = (): string => decodeText(fromBinary(key))
      if (isCompacted && is.position === position) {
        const restate = (): object => ({ id: id(), ...restatementOf(decoded(is.value)) })
        changes.push(Object.assign(restate, { isOfShown: was.value.length > 0 }))
      } else if (!equalBytes(was.value, is.value))
        changes.push(() => ({ id: id(), ...transitionOf(decoded(was.value), decoded(is.value)) }))
    }
    return changes
  }

  async restate(ids: readonly string[], shown: readonly Range[]): Promise<PendingChange<object>[]> {
    return ids.map((id) => async () => {
      const { value } = await this.#lastWrite(toBinary(encodeText(id)), shown)
      return { id, ...restatementOf(decoded(value)) }
    })
  }

  async #lastWrite(key: Binary, shown: readonly Range[], besides = NO_WINNER): Promise<Winner> {
    const counts = (position: number): boolean => position !== besides.position && Boolean(rangeAt(shown, position))
    const link = this.#index.lastWrite(fromBinary(key), counts, besides.link)
    if (!link) return NO_WINNER
    const position = this.#index.positionOf(link)
    const [order, pairs] = this.#earlier.get(position) ?? (await this.#read(position))
    if (pairs.size > 1) setBounded(this.#earlier, position, [order, pairs], KEPT_WRITES)
    return { position, order, link, value: (pairs.get(key) as Uint8Array).slice() }
  }

  async #read(position: number): Promise<[order: string, pairs: Pairs]> {
    const { log, reader } = this.#replica
    const operation = await operationAt(reader, await entryAt(log, this.#records, position))
    if (!operation) throw missingEntry(log)
    return [operation.order, pairsIn(this.#replica, operation)]
  }
}

export async function keyedState(replica: Replica, shown: readonly Range[]): Promise<FeedState<object>> {
  const index = await WriteIndex.covering(replica, shown, (operation) => keysOf(pairsIn(replica, operation)))
  return new KeyedState(replica, index)
}
