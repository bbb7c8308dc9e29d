import { within } from '../base/async/waiting.js'
import { RELAY } from '../base/limits.js'
import type { Runtime } from '../base/runtime.js'
import { addressOf } from '../log/format/address.js'
import { guarded, type Storage } from '../storage/storage.js'
import type { Hosting } from './hosting/hosting.js'
import type { Inventory } from './hosting/usage.js'
import type { Door } from './http/request-router.js'
import type { RelayLimits } from './options.js'
import type { Gateway } from './rooms/room-manager.js'
import type { Health, Relay, RelayFigures, RelayStatus } from './types.js'

export interface MonitorContext {
  runtime: Runtime
  limits: RelayLimits
  storage: Storage
  inventory: Inventory
  hosting: Hosting
  gateway: Gateway
  door: Door
}

/** What an operator sees of a relay. */
export class Monitor {
  readonly #relay: Relay
  readonly #context: MonitorContext
  readonly #counts: Pick<RelayFigures, 'since' | 'refusals' | 'rejectedPacks' | 'errors'>
  #probe: Promise<unknown> | undefined

  constructor(relay: Relay, context: MonitorContext) {
    this.#relay = relay
    this.#context = context
    this.#counts = { since: new Date(context.runtime.now()), refusals: {}, rejectedPacks: 0, errors: 0 }
    const counts = this.#counts
    relay.events.on('rejected', () => counts.rejectedPacks++).on('error', () => counts.errors++)
    relay.events.on('refused', ({ reason }) => {
      counts.refusals[reason] = (counts.refusals[reason] ?? 0) + 1
    })
  }

  get figures(): RelayFigures {
    const { door, inventory } = this.#context
    const { loaded, rooms, connections } = this.#relay
    const { stores, bytes } = inventory
    return {
      ...structuredClone(this.#counts),
      draining: door.isClosing,
      stores,
      bytes,
      loaded,
      rooms,
      ...door.clients.figures,
      peers: connections
        .filter(({ direction }) => direction === 'outgoing')
        .map(({ url, status, error }) => ({ url, status, error: error?.message })),
    }
  }

  /** Checks that come together share one read, so a storage that hangs gets no more. */
  async health(): Promise<Health> {
    const { door, storage, runtime } = this.#context
    if (door.isClosing) return 'draining'
    this.#probe ??= guarded(() => storage.manifest('health-check')).finally(() => {
      this.#probe = undefined
    })
    return (await within(runtime, RELAY.healthMs, this.#probe).catch(() => false)) ? 'ok' : 'storage failed'
  }

  async status(): Promise<RelayStatus> {
    const { inventory, hosting, gateway, door, limits } = this.#context
    const { id } = this.#relay
    const [largest] = await Promise.all([inventory.largest(RELAY.listedRows), inventory.recount()])
    return {
      id,
      ...this.figures,
      limits: { ...limits },
      largestStores: largest.map(({ manifest, bytes }) => ({
        address: addressOf(manifest),
        name: manifest.name,
        type: manifest.type,
        private: manifest.salt !== undefined,
        bytes,
        peers: hosting.peersOf(manifest.id) + gateway.guestsOf(manifest.id),
      })),
      busiestClients: door.clients.busiest(RELAY.listedRows),
    }
  }
}
