// Tabs that share a database announce their changes on a BroadcastChannel. But an announcement may never come: its tab
// can be closed or frozen right after its commit, and WebKit drops the messages for a page in the back/forward cache.
// So each tab also looks at the database itself, now and then, and at once when its page returns.

import { ignore } from '../../base/async/waiting.js'
import { isPageHidden, systemRuntime } from '../../base/runtime.js'
import { INDEXEDDB } from '../limits.js'

const PAGE_EVENTS = ['pageshow', 'visibilitychange']

export interface TabListener<Message> {
  hear(message: Message): void
  /** Looks for changes that were not announced. After a failure it is called again as usual. */
  poll(): Promise<unknown>
  /** The pause between polls, while there are other tabs. */
  pollMs(): number
}

/** The other tabs and workers that use one database. A message is anything but a boolean. */
export class Tabs<Message> {
  readonly #listener: TabListener<Message>
  #channel: BroadcastChannel | undefined
  #cancelPoll: () => void = ignore
  /** True until another tab is heard. Until then nothing is posted, which saves a quarter of a write's time. */
  #isAlone = true

  constructor(name: string, listener: TabListener<Message>) {
    this.#listener = listener
    this.#channel = new BroadcastChannel(name)
    this.#channel.onmessage = ({ data }) => this.#hear(data)
    this.#channel.postMessage(true)
    for (const type of PAGE_EVENTS) globalThis.addEventListener?.(type, this.#pollIfShown)
    this.#schedule()
  }

  tell(message: Message): void {
    if (!this.#isAlone) this.#channel?.postMessage(message)
  }

  close(): void {
    for (const type of PAGE_EVENTS) globalThis.removeEventListener?.(type, this.#pollIfShown)
    this.#cancelPoll()
    this.#channel?.close()
    this.#channel = undefined
  }

  /**
   * A tab that knows of no other posts `true` as a greeting, and the others answer `false`. Until then either side may
   * have written without announcing it, so both poll.
   */
  #hear(message: Message | boolean): void {
    const wasAlone = this.#isAlone
    this.#isAlone = false
    if (message === true) this.#channel?.postMessage(false)
    if (typeof message !== 'boolean') this.#listener.hear(message)
    if (wasAlone || message === true) this.#poll()
  }

  /** A tab that was suspended may have missed the greeting of a new one, so one that seems alone greets again. */
  readonly #poll = (): void => {
    if (this.#isAlone) this.#channel?.postMessage(true)
    this.#cancelPoll()
    void this.#listener
      .poll()
      .catch(ignore)
      .then(() => this.#schedule())
  }

  /** A transaction that begins as the page is left could keep it out of the back/forward cache. */
  readonly #pollIfShown = (): void => {
    if (!isPageHidden()) this.#poll()
  }

  #schedule(): void {
    this.#cancelPoll()
    if (!this.#channel) return
    const pauseMs = Math.max(this.#listener.pollMs(), this.#isAlone ? INDEXEDDB.slowPollMs : 0)
    this.#cancelPoll = systemRuntime.setTimer(pauseMs, this.#poll)
  }
}
