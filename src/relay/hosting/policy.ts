import { within } from '../../base/async/waiting.js'
import { PlaitError } from '../../base/errors.js'
import { RELAY } from '../../base/limits.js'
import { sizeText } from '../../base/options/byte-sizes.js'
import type { CidText } from '../../codec/cid.js'
import type { Signer } from '../../crypto/backend.js'
import { addressOf } from '../../log/format/address.js'
import type { Manifest } from '../../log/format/manifest.js'
import { metadataKey, wrapStorageErrors } from '../../storage/storage.js'
import type { Reserve } from '../../sync/channel/quota-reserve.js'
import { HostingConsents } from '../../sync/hosting-consents.js'
import type { Link } from '../../sync/link/link.js'
import type { StorageContext } from '../context.js'
import { overLimit } from '../refusals.js'
import { roomManifest } from '../rooms/names.js'
import { SELF } from '../settings.js'
import type { Refusal } from '../types.js'

/**
 * A full store must still accept revocations, so they may exceed a quota by this many reserves. An owner gets more, so
 * that an admin who has used up one reserve cannot keep the owner from revoking them. A checkpoint gets less, so that
 * routine compactions leave room for any revocation.
 */
const RESERVES: Record<Reserve, number> = { checkpoint: 0.5, admin: 1, owner: 2 }

/** Which stores a relay hosts, and how much of them. Each refusal is thrown, as the error that the client gets. */
export class Policy {
  readonly #context: StorageContext
  /** The bytes that `claim` has reserved and that are not stored yet, by store. */
  readonly #claimed = new Map<string, number>()
  #allClaimed = 0
  /** The bytes that each store has added since the reserve of `totalBytes` was used up. */
  readonly #overdrawn = new Map<string, number>()

  constructor(context: StorageContext) {
    this.#context = context
  }

  /**
   * The signer of the relay's own hosting consent. It consents to its named rooms, but to no other store that names it
   * as owner.
   */
  signerFor({ name, cid, access }: Manifest): Signer | undefined {
    const { identity } = this.#context
    return access.owner[0] === identity.signer.publicKey && roomManifest(name, identity).cid === cid
      ? identity.signer
      : undefined
  }

  async checkNotRemoved(cid: CidText): Promise<void> {
    if (!(await wrapStorageErrors(() => this.#context.storage.manifest(metadataKey(cid, 'removed'))))) return
    const error = new PlaitError('NOT_HOSTED', "the relay's operator has removed this store")
    throw this.#refuse({ reason: 'removed', error }, cid)
  }

  /** Throws unless a listed owner has given hosting consent. If none is stored, it asks the links in `sources`. */
  async checkOwner(manifest: Manifest, sources: () => Link[]): Promise<void> {
    const { owners, identity, storage, runtime } = this.#context
    if (!owners) return
    const consents = new HostingConsents(manifest, storage, this.signerFor(manifest))
    const keys = owners.map((owner) => (owner === SELF ? identity.signer.publicKey : owner))
    const listed = consents.signers.filter((key) => keys.includes(key))
    const isGiven = async (): Promise<boolean> =>
      (await Promise.all(listed.map((key) => consents.has(key)))).includes(true)
    if (await isGiven()) return
    const asked = new Set<Link>()
    // The owner may come while others are being asked.
    for (let round = 0; listed.length > 0 && round < RELAY.consentRounds; round++) {
      const links = sources().filter((link) => !asked.has(link) && asked.add(link))
      if (links.length === 0) break
      const asking = new Promise((resolve) => {
        const ask = async (link: Link): Promise<void> => {
          await Promise.race([consents.askOf(link), link.ended])
          if (await isGiven()) resolve(undefined)
        }
        void Promise.allSettled(links.map(ask)).then(resolve)
      })
      await within(runtime, RELAY.upstreamWaitMs, asking)
      if (await isGiven()) return consents.save()
    }
    const message =
      listed.length > 0
        ? 'the relay needs the consent of its owner, who must have the store open while connected, once'
        : 'the relay hosts only the stores of certain owners'
    throw this.#refuse({ reason: 'owners', error: new PlaitError('NOT_HOSTED', message) }, addressOf(manifest))
  }

  /** Reserves `bytes` in the store's quota and in the total, or throws. Returns their release. */
  claim(manifest: Manifest, logBytes: number, bytes: number, reserve?: Reserve): () => void {
    const { limits, usageTracker } = this.#context
    const { cid } = manifest
    // A room knows the size of its log, but not of its files.
    const size = Math.max(logBytes, usageTracker.sizeOf(cid))
    const times = reserve ? RESERVES[reserve] : 0
    const fits = (used: number, quota: number): boolean =>
      quota === Infinity || used + bytes <= quota + times * Math.max(RELAY.reserveBytes, quota / 10)
    const refuse = (limit: 'storeBytes' | 'totalBytes', what: string): PlaitError =>
      this.#refuse(overLimit(limit, `${what} would pass its quota of ${sizeText(limits[limit])}`), addressOf(manifest))
    if (!fits(size + (this.#claimed.get(cid) ?? 0), limits.storeBytes)) throw refuse('storeBytes', 'this store')
    if (usageTracker.bytes < limits.totalBytes) this.#overdrawn.clear()
    if (!fits(usageTracker.bytes + this.#allClaimed, limits.totalBytes)) {
      const overdrawn = (this.#overdrawn.get(cid) ?? 0) + bytes
      if (overdrawn > times * (RELAY.overdraftBytes + size / 10)) throw refuse('totalBytes', 'the relay')
      this.#overdrawn.set(cid, overdrawn)
    }
    this.#count(cid, bytes)
    return () => this.#count(cid, -bytes)
  }

  #count(cid: CidText, bytes: number): void {
    const claimed = (this.#claimed.get(cid) ?? 0) + bytes
    if (claimed > 0) this.#claimed.set(cid, claimed)
    else this.#claimed.delete(cid)
    this.#allClaimed += bytes
  }

  #refuse(refusal: Refusal, store: string): PlaitError {
    this.#context.refused({ ...refusal, store })
    return refusal.error
  }
}
