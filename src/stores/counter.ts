import { invalidArgument } from '../base/arguments.js'
import { Store } from './store.js'
import { SumView } from './sum-view.js'

function checkAmount(amount: unknown): number {
  if (typeof amount !== 'number' || !Number.isFinite(amount)) throw invalidArgument('amount', 'a finite number', amount)
  return amount > 0 ? amount : 0
}

/** A number that every writer can raise and lower. Concurrent changes all count. */
export class CounterStore extends Store<SumView> {
  /** The sum of all changes. */
  get value(): number {
    return this.view.value
  }

  /** Adds to the counter. A negative amount changes nothing: use `dec`. */
  async inc(amount = 1): Promise<string> {
    return this.write('COUNTER', null, checkAmount(amount))
  }

  /** Subtracts from the counter. A negative amount changes nothing: use `inc`. */
  async dec(amount = 1): Promise<string> {
    return this.write('COUNTER', null, 0 - checkAmount(amount))
  }

  protected override createView(): SumView {
    return new SumView()
  }
}
