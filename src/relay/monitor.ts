import { within } from '../base/async/waiting.js'
import { mistake } from '../base/errors.js'
import { RELAY } from '../base/limits.js'
import { checkKnownOptions, checkString, invalidArgument } from '../base/options/arguments.js'
import { cidToHash } from '../codec/cid.js'
import { wrapStorageErrors } from '../storage/storage.js'
import type { StorageContext } from './context.js'
import type { Hosting } from './hosting/hosting.js'
import type { RequestRouter } from './http/request-router.js'
import type { RoomManager } from './rooms/room-manager.js'
import type { StorageBackend } from './storage/backend.js'
import { StoreList } from './store-list.js'
import type { TenantFigures } from './tenants/tenants.js'
import type { Health, Relay, RelayFigures, RelayStatus, StatusOptions } from './types.js'

export interface MonitorContext extends StorageContext {
  relay: Relay
  hosting: Hosting
  roomManager: RoomManager
  router: RequestRouter
  storageBackend: StorageBackend
}

/** What an operator sees of a relay. */
export class Monitor {
  readonly stores: StoreList
  readonly #context: MonitorContext
  readonly #counts: Pick<RelayFigures, 'since' | 'refusals' | 'rejectedPacks' | 'errors'>
  #probe: Promise<unknown> | undefined

  constructor(context: MonitorContext) {
    this.#context = context
    this.stores = new StoreList(context, ({ id }) => context.hosting.peersOf(id) + context.roomManager.yClientsOf(id))
    this.#counts = { since: new Date(context.runtime.now()), refusals: {}, rejectedPacks: 0, errors: 0 }
    const counts = this.#counts
    context.events.on('rejected', () => counts.rejectedPacks++).on('error', () => counts.errors++)
    context.events.on('refused', ({ reason }) => {
      counts.refusals[reason] = (counts.refusals[reason] ?? 0) + 1
    })
  }

  get figures(): RelayFigures {
    const { relay, router, usageTracker, memory } = this.#context
    const { loaded, rooms, connections } = relay
    const { stores, bytes } = usageTracker
    return {
      ...structuredClone(this.#counts),
      draining: router.isClosing,
      stores,
      bytes,
      loaded,
      rooms,
      memory: memory.figures,
      ...router.clients.figures,
      peers: connections
        .filter(({ direction }) => direction === 'outgoing')
        .map(({ url, status, error }) => ({ url, status, error: error?.message })),
    }
  }

  /** Only the largest, since each is a label in the metrics. */
  get tenants(): TenantFigures[] {
    return this.#context.tenants.largest(RELAY.labelledTenants)
  }

  /** Concurrent checks share one read, so that reads do not pile up on a storage that hangs. */
  async health(): Promise<Health> {
    const { router, storage, storageBackend, runtime } = this.#context
    if (router.isClosing) return 'draining'
    this.#probe ??= wrapStorageErrors(() =>
      Promise.all([storage.manifest('health-check'), storageBackend.check?.()]),
    ).finally(() => {
      this.#probe = undefined
    })
    return (await within(runtime, RELAY.healthMs, this.#probe).catch(() => false)) ? 'ok' : 'storage failed'
  }

  async status(options?: StatusOptions): Promise<RelayStatus> {
    const { identity, usageTracker, router, limits, tenants } = this.#context
    const { search = '', after } = checkKnownOptions('options', options, ['search', 'after'])
    const text = checkString('search', search).trim()
    if (after !== undefined && !cidToHash(checkString('after', after)))
      throw invalidArgument('after', 'the `next` of an earlier search', after)
    if (after !== undefined && !text) throw mistake('`after` needs a `search`')
    const [largestStores, removed, found] = await Promise.all([
      this.stores.largest(),
      usageTracker.removedRoots(RELAY.listedRows),
      text ? this.stores.search(text, after) : undefined,
      usageTracker.recount(),
    ])
    const largestTenants = await tenants.status(RELAY.listedRows)
    return {
      id: identity.id,
      ...this.figures,
      limits: { ...limits },
      largestStores,
      removed,
      ...(found && { search: found }),
      tenants: largestTenants,
      busiestClients: router.clients.busiest(RELAY.listedRows),
    }
  }
}
