import { SortedList } from '../../../base/containers/sorted-list.js'
import { keyOf } from '../../merge/compare.js'
import type { Collation } from './collation.js'

interface Slot<Item> {
  readonly value: unknown
  readonly item?: Item
}

/** A map whose keys are values. Two that are equal under its collation are the same key. */
export class ValueMap<Item> {
  readonly #collation: Collation
  /** A locale has no normal form to hash, so its values are kept in order. */
  readonly #slots: Map<string, Item> | SortedList<Slot<Item>>

  constructor(collation: Collation) {
    this.#collation = collation
    this.#slots = collation.isLossless
      ? new Map()
      : new SortedList<Slot<Item>>((left, right) => collation.compare(left.value, right.value))
  }

  get(key: unknown): Item | undefined {
    const value = this.#collation.normalize(key)
    return this.#slots instanceof Map ? this.#slots.get(keyOf(value)) : this.#slots.find({ value })?.item
  }

  set(key: unknown, item: Item): void {
    const value = this.#collation.normalize(key)
    if (this.#slots instanceof Map) this.#slots.set(keyOf(value), item)
    else this.#slots.set({ value, item })
  }
}

/** The first of each group of equal items. */
export function distinctUnder<Item>(
  collation: Collation,
  items: Item[],
  valueIn = (item: Item): unknown => item,
): Item[] {
  if (items.length < 2) return items
  const seen = new ValueMap<true>(collation)
  return items.filter((item) => {
    if (seen.get(valueIn(item))) return false
    seen.set(valueIn(item), true)
    return true
  })
}
