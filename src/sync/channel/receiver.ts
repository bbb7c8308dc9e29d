// A void entry is taken in only if a member's entry needs it, so a revoked device cannot fill a disk.
import { decodeAccessOp } from '../../access/ops.js'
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
import type { Log } from '../../log/log.js'
import { LEFT_OUT, toBits } from '../link/messages.js'
import type { LogReplicator, Revoker } from '../log-replicator.js'

/** The entries that one link has shown to be needed, each with the members on whose word it is. */
export type RequiredEntries = Map<Hash, ReadonlySet<PublicKey>>

/** Takes one peer's packs and offers for one log. */
export class Receiver {
  /** An offered entry was not wanted, which a new ruling might change. */
  hasDeclined = false
  readonly #log: Log
  readonly #listener: LogReplicator['listener']
  readonly #required: RequiredEntries
  /** The last one that this peer has offered. */
  #revocation: Entry | undefined
  #requiredBy = new Set<PublicKey>()
  #hasLeftOut = false
  #considering: Promise<unknown> = Promise.resolve()

  constructor({ log, listener }: LogReplicator, required: RequiredEntries) {
    this.#log = log
    this.#listener = listener
    this.#required = required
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
      const metas = await log.locate(entries.map(({ hash }) => hash))
      // A stored entry needs nothing more, or replaying it would let anything in behind it.
      const fresh = entries.filter((_, index) => !metas[index])
      this.#revocation = fresh.findLast((entry) => this.#takesRights(entry)) ?? this.#revocation
      const members = new Set([...new Set(fresh.map(({ writer }) => writer))].filter(this.#mayWrite))
      for (const member of members) this.#requiredBy.add(member)
      const isRequired = fresh.map(({ hash, writer }) => members.has(writer) || this.#isNeeded(hash))
      const needed = withRequiredEntries(fresh, isRequired)
      if (needed.includes(false)) this.hasDeclined = true
      // Newest first, so that past the bound it is the deepest entries that are remembered.
      for (const { hash, parents } of fresh.filter((_, index) => needed[index]).reverse()) {
        for (const named of [hash, ...parents]) setBounded(this.#required, named, this.#requiredBy, SYNC.neededPerLink)
      }
      let next = 0
      return toBits(metas.flatMap((meta) => (meta ? [true, false] : [false, needed[next++]])))
    })
    this.#considering = answer.catch(ignore)
    return answer
  }

  /** A member who has been revoked since takes back their word. */
  onPermissionChange(): void {
    if (![...this.#requiredBy].every(this.#mayWrite)) this.forget()
  }

  forget(): void {
    if (this.#requiredBy.size === 0) return
    for (const [hash, requiredBy] of this.#required) if (requiredBy === this.#requiredBy) this.#required.delete(hash)
    this.#requiredBy = new Set()
  }

  get #revoker(): Revoker | undefined {
    const { permissions } = this.#log
    const { hash, writer } = this.#revocation ?? {}
    if (!hash || !writer || permissions.find(hash) || !permissions.holds(writer, 'admin')) return undefined
    return permissions.isOwner(writer) ? 'owner' : 'admin'
  }

  #takesRights({ kind, writer, payload }: Entry): boolean {
    const op = kind === ACCESS && this.#log.permissions.holds(writer, 'admin') && decodeAccessOp(payload)?.op
    return op === 'revoke' || op === 'undo'
  }

  readonly #isNeeded = (hash: Hash): boolean => this.#required.get(hash) === this.#requiredBy

  readonly #mayWrite = (writer: PublicKey): boolean => this.#log.permissions.holds(writer, 'write')
}
