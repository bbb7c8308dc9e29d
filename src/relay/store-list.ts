import { RELAY } from '../base/limits.js'
import { WIRE } from '../base/sync-limits.js'
import type { CidText } from '../codec/cid.js'
import { cidToHash, hashToCid } from '../codec/cid.js'
import { keyToId } from '../crypto/backend.js'
import { addressOf, tryParseAddress } from '../log/format/address.js'
import { loadKnownManifest, type Manifest } from '../log/format/manifest.js'
import { metadataKey, wrapStorageErrors } from '../storage/storage.js'
import type { StorageContext } from './context.js'
import type { ListedStore } from './hosting/usage.js'
import type { StoreSearch, StoreStatus } from './types.js'

/** One search stops after this many stores, or this long. */
const SEARCH = { stores: 100_000, ms: 3000 }

/** The root of an address, or a root in its usual form. */
function rootOf(text: string): CidText | undefined {
  const hash = cidToHash(text) ?? cidToHash(tryParseAddress(text)?.root ?? '')
  return hash && hashToCid(hash)
}

/** The ids whose hosting consent counts. */
const ownersOf = ({ access }: Manifest): string[] =>
  [...access.owner, ...access.admin].slice(0, WIRE.consents).map(keyToId)

const folded = (text: string): string => text.normalize().toLowerCase()

function isMatch({ manifest, tenant = '' }: ListedStore, wanted: string): boolean {
  const texts = [manifest.name, tenant]
  // Most short words are somewhere in a hash, so those match only at their start.
  const hashes = [manifest.cid, folded(addressOf(manifest)), ...ownersOf(manifest)]
  return texts.some((text) => folded(text).includes(wanted)) || hashes.some((hash) => hash.startsWith(wanted))
}

/** The stores that a relay holds or has removed, as its operator sees them. */
export class StoreList {
  readonly #context: StorageContext
  readonly #peersOf: (manifest: Manifest) => number

  constructor(context: StorageContext, peersOf: (manifest: Manifest) => number) {
    this.#context = context
    this.#peersOf = peersOf
  }

  async largest(): Promise<StoreStatus[]> {
    const largest = await this.#context.usageTracker.largest(RELAY.listedRows)
    return Promise.all(largest.map(({ manifest, bytes }) => this.#statusOf(manifest, bytes)))
  }

  async get(root: CidText): Promise<StoreStatus | undefined> {
    const manifest = await loadKnownManifest(this.#context.storage, root)
    return manifest && this.#measured(manifest)
  }

  async isRemoved(root: CidText): Promise<boolean> {
    return (await wrapStorageErrors(() => this.#context.storage.manifest(metadataKey(root, 'removed')))) !== undefined
  }

  /** Goes through the stores in the order of their roots, from behind `after`. */
  async search(text: string, after = ''): Promise<StoreSearch> {
    const { usageTracker, runtime } = this.#context
    const root = rootOf(text)
    if (root) {
      const [store, isRemoved] = await Promise.all([this.get(root), this.isRemoved(root)])
      // Otherwise it may be the name of a store.
      if (store || isRemoved)
        return { text, stores: store ? [store] : [], removed: isRemoved ? root : undefined, next: undefined }
    }
    const [wanted, deadline] = [folded(text), runtime.elapsed() + SEARCH.ms]
    const found: Manifest[] = []
    let [read, last] = [0, after]
    let next: string | undefined
    for await (const store of usageTracker.listed(after)) {
      const isOver = read > 0 && (read >= SEARCH.stores || runtime.elapsed() > deadline)
      const isWanted = isMatch(store, wanted)
      if (isOver || (isWanted && found.length === RELAY.listedRows)) {
        next = last
        break
      }
      if (isWanted) found.push(store.manifest)
      last = store.manifest.cid
      read++
    }
    const stores = await Promise.all(found.map((manifest) => this.#measured(manifest)))
    return { text, stores, removed: undefined, next }
  }

  async #measured(manifest: Manifest): Promise<StoreStatus> {
    return this.#statusOf(manifest, await this.#context.usageTracker.storedSizeOf(manifest.cid))
  }

  async #statusOf(manifest: Manifest, bytes: number): Promise<StoreStatus> {
    return {
      address: addressOf(manifest),
      name: manifest.name,
      type: manifest.type,
      private: manifest.salt !== undefined,
      owners: ownersOf(manifest),
      tenant: await this.#context.tenants.records.get(manifest.cid),
      bytes,
      peers: this.#peersOf(manifest),
    }
  }
}
