// OrbitDB's stores have `dbname`, `options` and `index`. These are also natural names for a subclass's own fields and
// methods, so no class declares them: TypeScript would refuse such a subclass, and a plain getter its assignments.
import { refuseUnsupported, unsupportedOptions } from '../../base/options/unsupported.js'

/** The members that a store has for OrbitDB's programs. In TypeScript, cast to `KeyValueStore & OrbitMembers`. */
export interface OrbitMembers<Index = unknown> {
  /** The store's name. */
  readonly dbname: string
  /** The options that the store was opened with, without its password, and with the `meta` that it was created with. */
  readonly options: Readonly<Record<string, unknown>>
  /** A copy of the state of a built-in type, in OrbitDB's shape. */
  readonly index: Index
}

/** Gives a class a getter that a subclass can replace in any way, by assignment too. */
export function defineReplaceable<T extends object>(
  { prototype }: { prototype: T },
  name: string,
  read: (self: T) => unknown,
): void {
  Object.defineProperty(prototype, name, {
    configurable: true,
    get() {
      return read(this)
    },
    set(value) {
      Object.defineProperty(this, name, { value, writable: true, enumerable: true, configurable: true })
    },
  })
}

/** Gives a built-in type its `index`. A subclass gets none, so that `this.index ??= new Map()` makes its own. */
export function defineIndex<T extends object>(type: { prototype: T }, read: (self: T) => unknown): void {
  defineReplaceable(type, 'index', (self) => (Object.getPrototypeOf(self) === type.prototype ? read(self) : undefined))
}

/**
 * OrbitDB's writes take options as their last argument. PlaitDB's take none, so their signatures show none, but any
 * that are passed are checked. `pin` is accepted, since entries are never collected as garbage.
 */
export function checkWriteOptions(store: { private: boolean }, options: unknown): void {
  if (options === undefined) return
  refuseUnsupported('A write', unsupportedOptions('A write', options, { known: ['pin'], isPrivate: store.private }))
}
