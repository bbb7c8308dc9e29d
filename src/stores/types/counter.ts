import { invalidArgument } from '../../base/options/arguments.js'
import { defineChanges } from '../changes/load.js'
import type { ChangesMember, StoreChange } from '../changes/types.js'
import { Store } from '../store.js'
import { SumView } from '../views/sum-view.js'
import { checkWriteOptions, defineIndex } from './orbitdb-compatibility.js'

function checkAmount(amount: unknown): number {
  if (typeof amount !== 'number' || !Number.isFinite(amount)) throw invalidArgument('amount', 'a finite number', amount)
  return amount > 0 ? amount : 0
}

/** A number that every writer can raise and lower. Concurrent changes all count. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: its static block defines `changes`.
export class CounterStore extends Store<SumView> {
  static override readonly optionNames: readonly string[] = []

  static {
    defineChanges(CounterStore)
    defineIndex(CounterStore, ({ value }) => ({ value }))
  }

  /** The sum of all changes. */
  get value(): number {
    return this.view.value
  }

  /** Adds to the counter. A negative amount changes nothing: use `dec`. */
  inc(amount?: number): Promise<string>
  async inc(amount = 1, options?: unknown): Promise<string> {
    checkWriteOptions(this, options)
    return this.write('COUNTER', null, checkAmount(amount))
  }

  /** Subtracts from the counter. A negative amount changes nothing: use `inc`. */
  dec(amount?: number): Promise<string>
  async dec(amount = 1, options?: unknown): Promise<string> {
    checkWriteOptions(this, options)
    return this.write('COUNTER', null, 0 - checkAmount(amount))
  }

  protected override createView(): SumView {
    return new SumView()
  }
}

export interface CounterStore {
  /** Each change on this device, in order of arrival. */
  changes: ChangesMember<this, StoreChange<number, null>>
}
