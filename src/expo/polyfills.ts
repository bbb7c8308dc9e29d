// What PlaitDB and its dependencies use, and neither Hermes, React Native nor Expo has. Nothing that exists is replaced.

// This is the system's generator. `getRandomBytes`, of the same package, falls back on `Math.random` in development.
import { getRandomValues } from 'expo-crypto'

function supply(owner: object, name: string, value: unknown): void {
  if (Reflect.get(owner, name) !== undefined) return
  Object.defineProperty(owner, name, { value, writable: true, configurable: true })
}

supply(globalThis, 'crypto', {})
supply(globalThis.crypto, 'getRandomValues', getRandomValues)

supply(Array.prototype, 'toSorted', function toSorted<Item>(this: Item[], compare?: (a: Item, b: Item) => number) {
  return Array.from(this).sort(compare)
})
supply(Array.prototype, 'toReversed', function toReversed<Item>(this: Item[]) {
  return Array.from(this).reverse()
})
supply(Array.prototype, 'toSpliced', function toSpliced<
  Item,
>(this: Item[], start: number, count: number, ...items: Item[]) {
  const copy = Array.from(this)
  copy.splice(start, count, ...items)
  return copy
})
supply(Array.prototype, 'with', function withItem<Item>(this: Item[], index: number, item: Item) {
  const at = index < 0 ? this.length + index : index
  if (!(at >= 0 && at < this.length)) throw new RangeError(`Invalid index: ${index}`)
  return Array.from(this, (old, place) => (place === at ? item : old))
})
