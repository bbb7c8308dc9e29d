import type { WaitOptions } from '../../base/async/waiting.js'
import { checkFlag, checkLimit, checkString } from '../../base/options/arguments.js'
import { readOptions } from '../../base/options/warnings.js'
import { defineChanges } from '../changes/load.js'
import type { ChangesMember, StoreChange } from '../changes/types.js'
import { loadCheckpointing } from '../checkpoints/load.js'
import type { NewestWindow } from '../checkpoints/newest.js'
import type { LogEntry } from '../operation.js'
import type { Replica } from '../replica.js'
import { OPENING, Store, type StoreContext } from '../store.js'
import { SequenceView } from '../views/sequence-view.js'
import { checkWriteOptions, defineIndex, defineReplaceable } from './orbitdb-compatibility.js'
import type { Replaceable } from './replaceable.js'

/** A window of entries. Bounds are entry hashes, and an unknown hash is no bound. */
export interface IteratorOptions {
  gt?: string
  gte?: string
  lt?: string
  lte?: string
  /** The default is 1; -1 or less is all. It takes the first entries after a lower bound, and otherwise the last. */
  limit?: number
  /** Gives the same window newest first. */
  reverse?: boolean
}

/** Entries as they were when `iterator` was called. */
export interface EntryIterator<Value> extends Iterable<LogEntry<Value>> {
  next(): IteratorResult<LogEntry<Value>, undefined>
  /** The whole window as an array. */
  collect(): LogEntry<Value>[]
}

/** A list that only grows, in the same order on every peer. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: its static block defines `changes` and `loadMore`.
export class EventStore<Value = unknown> extends Store<SequenceView<Value>> {
  static override readonly optionNames: readonly string[] = ['newest']

  static {
    defineChanges(EventStore)
    defineReplaceable(EventStore, 'loadMore', (store) => async (count: number, options?: WaitOptions) => {
      const replica = Store.replicaOf(store, true)
      const shown = store.view.length - store.#first()
      const wanted = shown + checkLimit('count', count, Number.NaN)
      await store.#window?.grow(wanted, options)
      await replica.readable()
      store.limitTo(wanted)
      return Math.max(0, store.view.length - store.#first() - shown)
    })
    defineIndex(EventStore, (store) => {
      const values = store.iterator({ limit: -1 }).collect()
      return { values, length: values.length }
    })
  }

  /** The sort key of the newest entry that `load(amount)` left out. Entries up to it are hidden. */
  #floor: string | undefined
  readonly #newest: number | undefined
  #window: NewestWindow | undefined

  constructor(context: StoreContext) {
    super(context)
    const { newest } = context.options
    this.#newest = newest === undefined || context.past ? undefined : checkLimit('newest', newest, 0)
  }

  /** @internal */
  override async [OPENING](replica: Replica): Promise<void> {
    if (this.#newest === undefined) return
    this.#window = new (await loadCheckpointing()).NewestWindow(replica, this.#newest)
    replica.replication.partial = this.#window
  }

  /** @internal */
  override opened(): Promise<void> | undefined {
    return this.#window?.open((count) => this.limitTo(count))
  }

  /** Appends a value, and resolves to the entry's hash. */
  add(value: Value): Promise<string>
  async add(value: Value, options?: unknown): Promise<string> {
    checkWriteOptions(this, options)
    return this.write('ADD', null, value)
  }

  /** The entry with this hash, or `undefined` if it is unknown or removed. */
  get(hash: string): LogEntry<Value> | undefined {
    const found = this.view.locate(checkString('hash', hash))
    return found?.present && found.index >= this.#first() ? this.view.slice(found.index, found.index + 1)(0) : undefined
  }

  /** A window of entries, oldest first. Without options it holds the newest one. */
  iterator(options?: IteratorOptions): EntryIterator<Value> {
    const { gt, gte, lt, lte, limit, reverse } = readOptions('iterator', options, [
      'gt',
      'gte',
      'lt',
      'lte',
      'limit',
      'reverse',
    ])
    const most = Number.isInteger(limit) && Number(limit) < 0 ? Infinity : checkLimit('limit', limit, 1)
    const backwards = checkFlag('reverse', reverse, false)
    const lower = [...this.#boundary('gt', gt, true), ...this.#boundary('gte', gte, false)]
    const upper = [...this.#boundary('lt', lt, false), ...this.#boundary('lte', lte, true)]
    const from = Math.max(this.#first(), ...lower)
    const to = Math.max(from, Math.min(this.view.length, ...upper))
    const length = Math.min(most, to - from)
    const start = lower.length > 0 ? from : to - length
    const read = this.view.slice(start, start + length)
    const at = (index: number): LogEntry<Value> => read(backwards ? length - 1 - index : index)
    let next = 0
    return {
      collect: () => Array.from({ length }, (_, index) => at(index)),
      next: () => (next < length ? { done: false, value: at(next++) } : { done: true, value: undefined }),
      *[Symbol.iterator]() {
        for (let index = 0; index < length; index++) yield at(index)
      },
    }
  }

  protected override createView(): SequenceView<Value> {
    return new SequenceView(this.id, false, Store.accountsOf(this))
  }

  protected override limitTo(amount: number): Iterable<LogEntry> | undefined {
    const hidden = this.view.length - amount
    this.#floor = hidden > 0 ? this.view.orderAt(hidden - 1) : undefined
    return hidden > 0 ? this.iterator({ limit: -1 }) : undefined
  }

  #first(): number {
    return Math.max(...[this.#floor, this.#window?.hole].map((order) => (order ? this.view.countUpTo(order) : 0)))
  }

  /** The index just before an entry or just after it, if there is such a bound. */
  #boundary(name: string, hash: string | undefined, after: boolean): number[] {
    const found = hash === undefined || hash === null ? undefined : this.view.locate(checkString(name, hash))
    return found ? [found.index + Number(after && found.present)] : []
  }
}

export interface EventStore<Value = unknown> {
  /** Each change on this device, in order of arrival. Its `id` is the hash of the item's entry. */
  changes: ChangesMember<this, StoreChange<Value>>
  /** Shows so many older items more, which it fetches from a peer if need be. Resolves to how many there were. */
  loadMore: Replaceable<this, (count: number, options?: WaitOptions) => Promise<number>>
}
