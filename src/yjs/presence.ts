import { type Awareness, encodeAwarenessUpdate } from 'y-protocols/awareness'
import { ignore } from '../base/async/waiting.js'
import { hasCode, PlaitError, toPlaitError } from '../base/errors.js'
import { SIGNAL, YJS } from '../base/limits.js'
import { ByteReader, ByteWriter, concatBytes } from '../codec/bytes.js'
import type { ExtensionHost } from '../stores/replica.js'
import { type AwarenessChanges, announce, clientsIn, readAwareness, STATES_BYTES } from './awareness-updates.js'

const NONCE_BYTES = 8

/** Carries an `Awareness` between a store's peers, in signals, which are never stored. */
export class Presence {
  readonly #replica: ExtensionHost
  #awareness: Awareness | undefined
  /** The clients that this side speaks for: its own, and those of any other provider on the same awareness. */
  readonly #own = new Set<number>()
  readonly #changed = new Set<number>()
  #wantsReply = false
  #cancelPause: (() => void) | undefined
  #isMakingKey = false

  constructor(replica: ExtensionHost) {
    this.#replica = replica
    // A new access op may bring the key that was missing to read or send a signal, so exchange states again.
    replica.log.observe({
      onAccessChange: ({ access }) => access.length > 0 && this.greet(),
    })
  }

  attach(awareness: Awareness): void {
    this.#awareness = awareness
    awareness.on('update', (changes: AwarenessChanges, origin: unknown) => {
      for (const client of clientsIn(changes)) {
        const isOwn = client === awareness.clientID || (origin !== this && origin !== 'timeout')
        this.#own[isOwn && awareness.states.has(client) ? 'add' : 'delete'](client)
        if (isOwn) this.#changed.add(client)
      }
      this.#schedule()
    })
    this.greet()
  }

  /** Tells the peers that this client has left, and destroys the awareness. */
  detach(): void {
    this.#awareness?.destroy()
    this.sendNow()
    this.#cancelPause?.()
    this.#cancelPause = undefined
    this.#awareness = undefined
    this.#own.clear()
  }

  /** Sends this side's states, and asks the peers for theirs. */
  greet(): void {
    this.#wantsReply = true
    this.#repeat()
  }

  signalled(signal: Uint8Array): void {
    const awareness = this.#awareness
    if (signal[0] !== SIGNAL.presence || !awareness) return
    const { keyring } = this.#replica.membership
    const body = keyring ? keyring.openSignal(signal.subarray(1)) : signal.subarray(1)
    if (!body) return
    try {
      const reader = new ByteReader(body)
      reader.bytes(NONCE_BYTES)
      if (reader.byte() === 1) this.#repeat()
      while (reader.offset < body.length)
        announce(awareness, readAwareness(reader.block('a state', STATES_BYTES)), this)
    } catch (error) {
      if (!hasCode(error, 'MALFORMED'))
        this.#replica.report(toPlaitError(error, 'LISTENER_FAILED', 'An awareness listener failed'))
    }
  }

  sendNow(): void {
    const awareness = this.#awareness
    if (!awareness || (this.#changed.size === 0 && !this.#wantsReply)) return
    let states = new ByteWriter(256)
    for (const client of [...this.#changed].filter((id) => awareness.meta.has(id))) {
      const update = this.#encode(awareness, client)
      if (!update) continue
      if (states.length + update.length > STATES_BYTES) {
        this.#send(states.view())
        states = new ByteWriter(256)
      }
      states.block(update)
    }
    this.#changed.clear()
    this.#send(states.view())
  }

  #encode(awareness: Awareness, client: number): Uint8Array | undefined {
    try {
      const update = encodeAwarenessUpdate(awareness, [client])
      if (update.length <= STATES_BYTES) return update
      throw new PlaitError('TOO_LARGE', `An awareness state has ${update.length} bytes, and can have ${STATES_BYTES}`)
    } catch (error) {
      this.#replica.report(toPlaitError(error, 'INVALID_VALUE', 'An awareness state is not JSON'))
      return undefined
    }
  }

  /**
   * Sends this side's states again. The local state is set anew to raise its clock, since a peer that has seen this
   * client leave ignores the old clock.
   */
  #repeat(): void {
    const state = this.#awareness?.getLocalState()
    if (state) this.#awareness?.setLocalState(state)
    for (const client of this.#own) this.#changed.add(client)
    this.#schedule()
  }

  #schedule(delayMs = 0): void {
    if (this.#cancelPause || !this.#awareness || this.#replica.isClosed) return
    this.#cancelPause = this.#replica.runtime.setTimer(delayMs, () => {
      this.#cancelPause = undefined
      if (this.#changed.size === 0 && !this.#wantsReply) return
      this.sendNow()
      this.#schedule(YJS.presenceMs)
    })
  }

  /** Peers drop a signal that they have seen before, to stop loops. The nonce makes a deliberate repeat differ. */
  #send(states: Uint8Array): void {
    const { membership, replication, runtime } = this.#replica
    const plain = concatBytes([runtime.randomBytes(NONCE_BYTES), Uint8Array.of(Number(this.#wantsReply)), states])
    const body = membership.keyring ? membership.keyring.sealSignal(plain) : plain
    this.#wantsReply = false
    if (body) replication.signal(concatBytes([Uint8Array.of(SIGNAL.presence), body]))
    else this.#makeKey()
  }

  /** A private store that nobody has written to has no key yet. One is made only if there is something to tell. */
  #makeKey(): void {
    const { membership, log, isClosed } = this.#replica
    const hasNews = Object.keys(this.#awareness?.getLocalState() ?? {}).length > 0
    if (this.#isMakingKey || isClosed || !hasNews || !membership.holder('write')) return
    if (log.permissions.holders('read').length < 2) return
    this.#isMakingKey = true
    const making = membership.writeAccess((batch) =>
      membership.keyring?.prepare(batch, membership.signerFor('write', batch.permissions)),
    )
    void making.catch(ignore).then(() => {
      this.#isMakingKey = false
    })
  }
}
