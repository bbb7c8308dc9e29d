// The problem: `synced()` must resolve only when both sides have stored all that either held when it was called. An
// acknowledgement tells that of this side's entries, but nothing of the peer's.
//
// So once the peer has stored this side's entries, this side sends `sync`. The peer answers with `synced` once this
// side has stored all that the peer's log held after the `sync` came. The answer thus means that both directions are
// done. One `sync` is out at a time, and a caller that comes meanwhile waits for the next.
import type { Link } from '../link/link.js'
import type { ReplicatedLog, SyncWaiter } from './replicated-log.js'

/** Both ends of one channel's exchange of `sync` and `synced`. */
export class SyncBarrier {
  readonly #link: Link
  readonly #channel: number
  readonly #replicated: ReplicatedLog
  /** The `sync` that this side has sent, and the callers that its `synced` will resolve. */
  #asked: { id: number; waiters: SyncWaiter[] } | undefined
  /** The peer's unanswered `sync`, and the position up to which the peer must have the log before `synced` is sent. */
  #toAnswer: { id: number; upTo: number } | undefined
  #isSettling = false

  constructor(link: Link, channel: number, replicated: ReplicatedLog) {
    this.#link = link
    this.#channel = channel
    this.#replicated = replicated
  }

  get owesAnswer(): boolean {
    return this.#toAnswer !== undefined
  }

  /**
   * Takes the peer's `sync`, and calls `settled` once the position to reach is known. Until then that is `Infinity`,
   * since a relay may first fetch entries from shared storage or from the relays that it has dialed, and any replica must
   * `fetch` the payloads that it is missing.
   */
  async onSync(id: number, fetch: () => Promise<void> | undefined, settled: () => void): Promise<void> {
    this.#toAnswer = { id, upTo: Infinity }
    if (this.#isSettling) return
    this.#isSettling = true
    while (this.#toAnswer?.upTo === Infinity) {
      const toAnswer = this.#toAnswer
      const fetching = fetch()
      if (fetching) await fetching
      await this.#replicated.listener.settle()
      toAnswer.upTo = this.#replicated.log.state.end
    }
    this.#isSettling = false
    settled()
  }

  onSynced(id: number): void {
    if (id !== this.#asked?.id) return
    for (const waiter of this.#asked.waiters) waiter.resolve()
    this.#asked = undefined
  }

  /** Sends `synced` and `sync` if they are due, now that the peer has stored every entry below `flushedTo`. A partial peer is never asked. */
  advance(flushedTo: number, isPeerPartial: boolean): void {
    if (this.#toAnswer && flushedTo >= this.#toAnswer.upTo) {
      this.#link.send({ type: 'synced', channel: this.#channel, id: this.#toAnswer.id })
      this.#toAnswer = undefined
    }
    if (this.#asked || isPeerPartial || this.#replicated.waiters.size === 0) return
    const waiters = [...this.#replicated.waiters].filter(({ upTo }) => upTo <= flushedTo)
    if (waiters.length === 0) return
    this.#asked = { id: this.#link.nextId(), waiters }
    this.#link.send({ type: 'sync', channel: this.#channel, id: this.#asked.id })
  }

  /** The callers go on waiting, and a later `advance` asks again for them. */
  forgetOwnSync(): void {
    this.#asked = undefined
  }

  forgetPeersSync(): void {
    this.#toAnswer = undefined
  }
}
