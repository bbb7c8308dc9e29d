/** Sets a key as the newest of a map that forgets its oldest key beyond `capacity`. */
export function setBounded<Key, Value>(map: Map<Key, Value>, key: Key, value: Value, capacity: number): void {
  map.delete(key)
  map.set(key, value)
  if (map.size > capacity) map.delete(map.keys().next().value as Key)
}

/** The first index below `length` that passes `test`, or `length`. Every later index must pass too. */
export function lowerBound(length: number, test: (index: number) => boolean): number {
  let low = 0
  let high = length
  while (low < high) {
    const middle = (low + high) >>> 1
    if (test(middle)) high = middle
    else low = middle + 1
  }
  return low
}

/** The items in order, `size` at a time. */
export function chunks<Item>(items: readonly Item[], size: number): Item[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, n) => items.slice(n * size, (n + 1) * size))
}

/** A map from a key to a set, which holds no empty sets. */
export class SetMap<Key, Value> {
  readonly #sets = new Map<Key, Set<Value>>()

  add(key: Key, value: Value): void {
    const set = this.#sets.get(key)
    if (set) set.add(value)
    else this.#sets.set(key, new Set([value]))
  }

  delete(key: Key, value: Value): void {
    const set = this.#sets.get(key)
    if (set?.delete(value) && set.size === 0) this.#sets.delete(key)
  }

  has(key: Key): boolean {
    return this.#sets.has(key)
  }

  values(key: Key): Iterable<Value> {
    return this.#sets.get(key) ?? []
  }

  /** A copy, so the caller may change the map while it iterates. */
  get(key: Key): Value[] {
    return [...this.values(key)]
  }

  keys(): Key[] {
    return [...this.#sets.keys()]
  }
}
