import { invalidArgument } from '../../base/options/arguments.js'
import { changesOf } from '../changes/load.js'
import type { ChangesOptions, StoreChange } from '../changes/types.js'
import { Store } from '../store.js'
import { SumView } from '../views/sum-view.js'
import { checkWriteOptions, defineIndex } from './orbitdb-compatibility.js'

function checkAmount(amount: unknown): number {
  if (typeof amount !== 'number' || !Number.isFinite(amount)) throw invalidArgument('amount', 'a finite number', amount)
  return amount > 0 ? amount : 0
}

/** A number that every writer can raise and lower. Concurrent changes all count. */
export class CounterStore extends Store<SumView> {
  static override readonly optionNames: readonly string[] = []

  static {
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

  /** Each change on this device, in order of arrival. */
  changes(options?: ChangesOptions): AsyncGenerator<StoreChange<number, null>, void> {
    return changesOf(this, options)
  }

  protected override createView(): SumView {
    return new SumView()
  }
}
