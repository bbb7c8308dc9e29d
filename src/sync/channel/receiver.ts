// A void entry is taken in only if a member's entry needs it, so a revoked device cannot fill a disk.
import { decodeAct } from '../../access/ops.js'
import { ignore } from '../../base/async/waiting.js'
import { remember } from '../../base/containers/maps-and-lists.js'
import { hasCode } from '../../base/errors.js'
import { SYNC } from '../../base/sync-limits.js'
import { NO_BYTES } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import { ACCESS, type Entry } from '../../log/format/entry.js'
import { decodePack } from '../../log/format/pack.js'
import { verifyPack, withCarriers } from '../../log/format/signatures.js'
import type { Log } from '../../log/log.js'
import { LEFT_OUT, toBits } from '../link/messages.js'
import type { Revoker, Topic } from '../log-replicator.js'

/** The entries that one link has shown to be needed, each with the members on whose word it is. */
export type Needs = Map<Hash, ReadonlySet<PublicKey>>

/** Takes one peer's packs and offers for one log. */
export class Intake {
  /** An offered entry was not wanted, which a new ruling might change. */
  hasDeclined = false
  readonly #log: Log
  readonly #listener: Topic['listener']
  readonly #needs: Needs
  /** The last one that this peer has offered. */
  #revocation: Entry | undefined
  #sponsors = new Set<PublicKey>()
  #hasLeftOut = false
  #considering: Promise<unknown> = Promise.resolve()

  constructor({ log, listener }: Topic, needs: Needs) {
    this.#log = log
    this.#listener = listener
    this.#needs = needs
  }

  async take(pack: Uint8Array, source: object): Promise<Uint8Array> {
    const release = this.#listener.claim?.(pack, this.#revoker)
    try {
      if (await this.#log.ingest(pack, source, this.#isNeeded)) return NO_BYTES
    } catch (error) {
      // The packs behind one that was left out are not the peer's fault.
      if (!this.#hasLeftOut || !hasCode(error, 'MISSING_PARENT')) throw error
    } finally {
      release?.()
    }
    this.#hasLeftOut = true
    return LEFT_OUT
  }

  /** Gives two bits for each entry: whether it is here, and whether it is wanted. Offers are judged in order. */
  async consider(pack: Uint8Array): Promise<Uint8Array> {
    const log = this.#log
    const entries = decodePack(log.manifest.id, pack)
    const verified = verifyPack(entries)
    verified.catch(ignore)
    const answer = this.#considering.then(async () => {
      await verified
      const places = await log.locate(entries.map(({ hash }) => hash))
      // A stored entry needs nothing more, or replaying it would let anything in behind it.
      const fresh = entries.filter((_, index) => !places[index])
      this.#revocation = fresh.findLast((entry) => this.#takesRights(entry)) ?? this.#revocation
      const members = new Set([...new Set(fresh.map(({ writer }) => writer))].filter(this.#mayWrite))
      for (const member of members) this.#sponsors.add(member)
      const sponsored = fresh.map(({ hash, writer }) => members.has(writer) || this.#isNeeded(hash))
      const needed = withCarriers(fresh, sponsored)
      if (needed.includes(false)) this.hasDeclined = true
      // Newest first, so that past the bound it is the deepest entries that are remembered.
      for (const { hash, parents } of fresh.filter((_, index) => needed[index]).reverse()) {
        for (const named of [hash, ...parents]) remember(this.#needs, named, this.#sponsors, SYNC.neededPerLink)
      }
      let next = 0
      return toBits(places.flatMap((place) => (place ? [true, false] : [false, needed[next++]])))
    })
    this.#considering = answer.catch(ignore)
    return answer
  }

  /** A member who has been revoked since takes back their word. */
  ruled(): void {
    if (![...this.#sponsors].every(this.#mayWrite)) this.forget()
  }

  forget(): void {
    if (this.#sponsors.size === 0) return
    for (const [hash, sponsors] of this.#needs) if (sponsors === this.#sponsors) this.#needs.delete(hash)
    this.#sponsors = new Set()
  }

  get #revoker(): Revoker | undefined {
    const { permissions } = this.#log
    const { hash, writer } = this.#revocation ?? {}
    if (!hash || !writer || permissions.find(hash) || !permissions.holds(writer, 'admin')) return undefined
    return permissions.isOwner(writer) ? 'owner' : 'admin'
  }

  #takesRights({ kind, writer, payload }: Entry): boolean {
    const op = kind === ACCESS && this.#log.permissions.holds(writer, 'admin') && decodeAct(payload)?.op
    return op === 'revoke' || op === 'undo'
  }

  readonly #isNeeded = (hash: Hash): boolean => this.#needs.get(hash) === this.#sponsors

  readonly #mayWrite = (writer: PublicKey): boolean => this.#log.permissions.holds(writer, 'write')
}
