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
import type { Tenant } from '../tenants/tenant.js'
import { overTenantLimit } from '../tenants/tenants.js'
import type { Refusal } from '../types.js'

/**
 * A full store must still accept revocations, so they may exceed a quota by this many reserves. An owner gets more, so
 * that an admin who has used up one reserve cannot keep the owner from revoking them. A checkpoint gets less, so that
 * routine compactions leave room for any revocation.
 */
const RESERVES: Record<Reserve, number> = { checkpoint: 0.5, admin: 1, owner: 2 }

const TOTAL = Symbol('totalBytes')

/** Which stores a relay hosts, and how much of them. Each refusal is thrown, as the error that the client gets. */
export class Policy {
  readonly #context: StorageContext
  /** The bytes that `claim` has reserved and that are not stored yet, by store. */
  readonly #claimed = new Map<string, number>()
  #allClaimed = 0
  /** The bytes that each store has added since the reserve of its tenant's quota, or of `totalBytes`, was used up. */
  readonly #overdrawn = new Map<string | typeof TOTAL, Map<CidText, number>>()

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

  /** Anyone can guess a room's name, and work out its address. So a loaded room is closed to other tenants than its own. */
  refusalOfRoom(manifest: Manifest, tenant: string | undefined): PlaitError | undefined {
    const owner = this.#context.tenants.of(manifest.cid)?.name
    if (tenant === undefined || owner === undefined || owner === tenant || !this.signerFor(manifest)) return undefined
    const error = new PlaitError('NOT_HOSTED', 'this room belongs to another tenant')
    return this.#refuse({ reason: 'tenant', error, tenant }, addressOf(manifest))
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

  /** Reserves room for a new store of `bytes`, or throws. Returns its release. */
  claimStore(manifest: Manifest, bytes: number, tenant: Tenant | undefined): () => void {
    const { stores = Infinity } = tenant?.limits ?? {}
    if (tenant && tenant.usage.stores + tenant.claimed.stores >= stores) {
      const refusal = overTenantLimit('tenantStores', tenant, `this tenant may have ${stores} stores`)
      throw this.#refuse(refusal, addressOf(manifest))
    }
    const release = this.#claim(manifest, tenant, 0, bytes)
    if (tenant) tenant.claimed.stores++
    return () => {
      if (tenant) tenant.claimed.stores--
      release()
    }
  }

  /** Reserves `bytes` in the quotas of a loaded store, its tenant and the relay, or throws. Returns their release. */
  claim(manifest: Manifest, logBytes: number, bytes: number, reserve?: Reserve): () => void {
    return this.#claim(manifest, this.#context.tenants.of(manifest.cid), logBytes, bytes, reserve)
  }

  #claim(
    manifest: Manifest,
    tenant: Tenant | undefined,
    logBytes: number,
    bytes: number,
    reserve?: Reserve,
  ): () => void {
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
    // For a quota that stores share, whose reserve the others may have used up.
    const fitsShared = (key: string | typeof TOTAL, stored: number, claimed: number, quota: number): boolean => {
      if (stored < quota) this.#overdrawn.delete(key)
      if (fits(stored + claimed, quota)) return true
      const byStore = this.#overdrawn.get(key) ?? new Map<CidText, number>()
      const overdrawn = (byStore.get(cid) ?? 0) + bytes
      if (overdrawn > times * (RELAY.overdraftBytes + size / 10)) return false
      this.#overdrawn.set(key, byStore.set(cid, overdrawn))
      return true
    }
    const { bytes: quota = Infinity } = tenant?.limits ?? {}
    if (tenant && !fitsShared(tenant.name, tenant.usage.bytes, tenant.claimed.bytes, quota)) {
      const message = `the store's tenant would pass its quota of ${sizeText(quota)}`
      throw this.#refuse(overTenantLimit('tenantBytes', tenant, message), addressOf(manifest))
    }
    if (!fitsShared(TOTAL, usageTracker.bytes, this.#allClaimed, limits.totalBytes))
      throw refuse('totalBytes', 'the relay')
    this.#count(cid, tenant, bytes)
    return () => this.#count(cid, tenant, -bytes)
  }

  #count(cid: CidText, tenant: Tenant | undefined, bytes: number): void {
    if (tenant) tenant.claimed.bytes += bytes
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
