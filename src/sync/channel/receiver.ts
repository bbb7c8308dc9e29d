// The receiving side of a channel. A revoked device must not be able to fill a disk, so `take` leaves out a void entry
// unless its writer may write now or an offer has shown it to be required. `consider` works that out from the offers.
// void-offers.ts has the whole exchange, with its invariants and an example.

import { KeyedMutex } from '../../base/async/keyed-mutex.js'
import { ignore } from '../../base/async/waiting.js'
import { setBounded } from '../../base/containers/maps-and-lists.js'
import { hasCode } from '../../base/errors.js'
import { SYNC } from '../../base/sync-limits.js'
import { NO_BYTES } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import { ACCESS, type Entry } from '../../log/format/entry.js'
import { decodePack } from '../../log/format/pack.js'
import { verifyPack, withRequiredEntries } from '../../log/format/signatures.js'
import { ingest } from '../../log/ingest.js'
import type { Log } from '../../log/log.js'
import type { RequiredEntries } from '../link/link.js'
import { LEFT_OUT, toBits } from '../link/messages.js'
import { ReserveClaims } from './quota-reserve.js'
import type { ReplicatedLog, ReplicatorListener } from './replicated-log.js'
import { IncomingStubs } from './stub-policy.js'

/** Takes one peer's packs and offers for one log. */
export class Receiver {
  /** An offered entry was not wanted. A later permission change may make it so, and the channel must then restart. */
  hasDeclined = false
  readonly stubs: IncomingStubs
  readonly #log: Log
  readonly #listener: ReplicatorListener
  readonly #required: RequiredEntries
  readonly #mutex = new KeyedMutex<'offers'>()
  readonly #claims: ReserveClaims
  /**
   * The members whose entries this peer has offered. The identity of this set also marks which keys of `#required`
   * belong to this receiver.
   */
  #requiredBy = new Set<PublicKey>()
  #hasLeftOut = false

  constructor({ log, listener }: ReplicatedLog, required: RequiredEntries) {
    this.stubs = new IncomingStubs(log)
    this.#claims = new ReserveClaims(log)
    this.#log = log
    this.#listener = listener
    this.#required = required
  }

  /** Stores a pack, and gives the bytes of its acknowledgement: none, or `LEFT_OUT` if not all of it was stored. */
  async take(pack: Uint8Array, source: object): Promise<Uint8Array> {
    const refusesStubs = !this.stubs.areTaken && !this.#listener.partial
    const release = this.#listener.claim?.(pack, this.#claims.reserve)
    try {
      if (
        await ingest(this.#log, pack, { source, isNeeded: this.#isNeeded, refusesStubs, verify: this.#listener.verify })
      )
        return NO_BYTES
    } catch (error) {
      // Once entries have been left out, later packs lack their parents. That is not the peer's fault.
      if (!this.#hasLeftOut || !hasCode(error, 'MISSING_PARENT')) throw error
    } finally {
      release?.()
    }
    this.#hasLeftOut = true
    return LEFT_OUT
  }

  /**
   * Answers an offer with two bits for each entry: whether it is stored here, and whether it is wanted. Offers are
   * verified side by side, but considered in order of arrival, since each builds on what the earlier ones required.
   */
  async consider(pack: Uint8Array): Promise<Uint8Array> {
    const log = this.#log
    const entries = decodePack(log.manifest.id, pack)
    const verified = verifyPack(entries)
    verified.catch(ignore)
    return this.#mutex.run('offers', async () => {
      await verified
      const metas = await log.locate(entries.map(({ hash }) => hash))
      // Only entries that are not stored yet can make others required (invariant 4 in void-offers.ts).
      const fresh = entries.filter((_, index) => !metas[index])
      await this.stubs.consider(entries)
      this.#claims.consider(fresh)
      const members = new Set([...new Set(fresh.map(({ writer }) => writer))].filter(this.#mayWrite))
      for (const member of members) this.#requiredBy.add(member)
      const isRequired = fresh.map(
        (entry) => members.has(entry.writer) || this.#isNeeded(entry.hash) || this.#isStatement(entry),
      )
      const needed = withRequiredEntries(fresh, isRequired)
      if (needed.includes(false)) this.hasDeclined = true
      // Newest first, so that a full `#required` keeps the oldest entries, which have to be stored first.
      for (const { hash, parents } of fresh.filter((_, index) => needed[index]).reverse()) {
        for (const named of [hash, ...parents])
          setBounded(this.#required, named, this.#requiredBy, SYNC.requiredPerLink)
      }
      let next = 0
      return toBits(metas.flatMap((meta) => (meta ? [true, false] : [false, needed[next++]])))
    })
  }

  /** If a member whose entries made others required may no longer write, those others are no longer required. */
  onPermissionChange(): void {
    if (![...this.#requiredBy].every(this.#mayWrite)) this.forget()
  }

  /** The peer will offer again whatever was declined. */
  onRestart(): void {
    this.hasDeclined = false
  }

  forget(): void {
    if (this.#requiredBy.size === 0) return
    for (const [hash, requiredBy] of this.#required) if (requiredBy === this.#requiredBy) this.#required.delete(hash)
    this.#requiredBy = new Set()
  }

  /** True for a statement that would stand, whose parent is stored, and for a member's cutoff. */
  #isStatement(entry: Entry): boolean {
    return entry.kind === ACCESS && !!this.#log.permissions.roster?.offered(entry)
  }

  readonly #isNeeded = (hash: Hash): boolean => this.#required.get(hash) === this.#requiredBy

  readonly #mayWrite = (writer: PublicKey): boolean => this.#log.permissions.admits(writer)
}
