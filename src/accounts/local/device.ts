import { hasCode, type PlaitError, toPlaitError } from '../../base/errors.js'
import type { Runtime } from '../../base/runtime.js'
import type { Signer } from '../../crypto/backend.js'
import type { Identity } from '../../crypto/identity/identity.js'
import type { Manifest } from '../../log/format/manifest.js'
import type { OpenStores } from '../../peer/open-stores.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import type { Replica } from '../../stores/replica.js'
import type { Store } from '../../stores/store.js'
import { Visits } from './visits.js'

/** A peer, as the parts of an account see it. */
export class Device {
  readonly peer: PlaitDB
  readonly stores: OpenStores
  readonly runtime: Runtime
  readonly identity: Identity
  readonly signer: Signer
  readonly visits: Visits
  /** Whether the account dials the relays that it remembers. The command chooses its connections itself. */
  dialsRelays = true

  constructor(peer: PlaitDB) {
    this.peer = peer
    this.stores = peer.openStores
    this.runtime = this.stores.context.runtime
    this.identity = peer.identity
    this.signer = peer.identity.signer
    this.visits = new Visits(peer)
  }

  get isOnline(): boolean {
    return this.peer.status === 'online'
  }

  /** Whether a wait for a peer has any prospect. */
  get mayConnect(): boolean {
    return this.peer.status !== 'offline'
  }

  /** Opens an account log or a workspace log. It also reads the keys that were given to `readers`. */
  async openLog<L extends Store>(manifest: Manifest, readers: readonly Identity[] = []): Promise<L> {
    const before = async ({ membership }: Replica): Promise<void> => {
      for (const reader of readers) membership.keyring?.add(reader)
    }
    return (await this.stores.open(manifest, {}, 'either', { before, after: async () => {} })) as L
  }

  /** Gives the error to tell the app, or nothing where background work has merely met a close or a removal. */
  faultOf(error: unknown): PlaitError | undefined {
    if (this.stores.isClosed || hasCode(error, 'CLOSED') || hasCode(error, 'ACCESS_DENIED')) return undefined
    return toPlaitError(error, 'STORAGE_FAILED', "Cannot keep an account's logs up to date")
  }
}
