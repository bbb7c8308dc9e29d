import { messageOf, PlaitError } from './errors.js'
import { checkFunction } from './options/arguments.js'

type Listener<Arguments extends unknown[]> = (...args: Arguments) => unknown

interface Subscription {
  listener: Listener<never>
  once: boolean
}

/**
 * Typed events with the methods of Node's `EventEmitter`.
 * A listener that throws or rejects is reported as an `error` event, and an `error` that nobody hears is harmless.
 */
export class Emitter<Events extends { [Name in keyof Events]: unknown[] }> {
  readonly #subscriptions = new Map<keyof Events, readonly Subscription[]>()
  readonly #report: (error: PlaitError) => void

  /** @internal */
  constructor(report: (error: PlaitError) => void) {
    this.#report = report
  }

  /** Calls `listener` on every such event. */
  on<Name extends keyof Events>(name: Name, listener: Listener<Events[Name]>): this {
    return this.#add(name, { listener, once: false })
  }

  /** Calls `listener` on the next such event. */
  once<Name extends keyof Events>(name: Name, listener: Listener<Events[Name]>): this {
    return this.#add(name, { listener, once: true })
  }

  /** Removes a listener. */
  off<Name extends keyof Events>(name: Name, listener: Listener<Events[Name]>): this {
    const found = this.#subscriptions.get(name)?.findLast((subscription) => subscription.listener === listener)
    if (found) this.#remove(name, found)
    return this
  }

  /** The same as `on`. */
  addListener<Name extends keyof Events>(name: Name, listener: Listener<Events[Name]>): this {
    return this.on(name, listener)
  }

  /** The same as `off`. */
  removeListener<Name extends keyof Events>(name: Name, listener: Listener<Events[Name]>): this {
    return this.off(name, listener)
  }

  /** Removes the listeners of one event, or of all. */
  removeAllListeners(name?: keyof Events): this {
    if (name === undefined) this.#subscriptions.clear()
    else this.#subscriptions.delete(name)
    return this
  }

  /** How many listeners an event has. */
  listenerCount(name: keyof Events): number {
    return this.#subscriptions.get(name)?.length ?? 0
  }

  /** Does nothing, since there is no limit on listeners. Code written for Node's emitter may call it. */
  setMaxListeners(_count: number): this {
    return this
  }

  /** Calls the event's listeners, and tells whether there were any. */
  emit<Name extends keyof Events>(name: Name, ...args: Events[Name]): boolean {
    const subscriptions = this.#subscriptions.get(name)
    if (!subscriptions?.length) return false
    const failed = (cause: unknown): void => {
      if (name === 'error') return
      const message = `A listener for "${String(name)}" failed: ${messageOf(cause)}`
      this.#report(new PlaitError('LISTENER_FAILED', message, { cause }))
    }
    for (const subscription of subscriptions) {
      if (subscription.once) this.#remove(name, subscription)
      try {
        const result = (subscription.listener as Listener<Events[Name]>)(...args)
        if (result instanceof Promise) result.catch(failed)
      } catch (error) {
        failed(error)
      }
    }
    return true
  }

  #add(name: keyof Events, subscription: Subscription): this {
    checkFunction('listener', subscription.listener)
    this.#subscriptions.set(name, [...(this.#subscriptions.get(name) ?? []), subscription])
    return this
  }

  #remove(name: keyof Events, subscription: Subscription): void {
    this.#subscriptions.set(name, this.#subscriptions.get(name)?.filter((other) => other !== subscription) ?? [])
  }
}
