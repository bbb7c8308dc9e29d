// Syncs stores one after another, and reports on all of them at the end.

import { describe } from '../base/errors.js'
import { parseAddress } from '../log/format/address.js'
import type { PlaitDB } from '../peer/plaitdb.js'
import type { Store } from '../stores/store.js'
import { parseTarget } from '../transport/target.js'
import type { NetworkFlags } from './flags.js'
import { openStore, replicaOf, type Wanted, warnIfIncomplete } from './local-peer.js'
import { connectOnce, noPeers, type Route, syncFiles, syncFully } from './network.js'
import { counted, explained, fail, fullName, printJsonArray, warn } from './output.js'
import { printTable } from './print-table.js'

export function tellOfTrouble(store: Store): void {
  const name = describe(store.address.path)
  store.events.on('rejected', (_, error) => warn(error))
  store.events.on('voided', (_, { length }) =>
    warn(
      `This device's access to ${name} was revoked. "plaitdb log" shows ${counted(length, 'void write')} of its own`,
    ),
  )
}

/** A log to sync. */
export interface Syncable {
  address: string
  name: string
  /** How many entries it has here. */
  count(): number
  /** Syncs it with the one peer that is connected. */
  exchange(): Promise<unknown>
}

interface Synced {
  name: string
  address: string
  received: number
  peers: string[]
}

export class SyncRun {
  readonly peer: PlaitDB
  readonly flags: NetworkFlags
  readonly #results: Synced[] = []
  readonly #tried = new Set<string>()
  /** The names of those for which no peer is known. */
  readonly #alone: string[] = []

  constructor(peer: PlaitDB, flags: NetworkFlags) {
    this.peer = peer
    this.flags = flags
  }

  get isEmpty(): boolean {
    return this.#tried.size === 0
  }

  hasTried(address: string): boolean {
    return this.#tried.has(address)
  }

  /**
   * One peer at a time, since `synced` is content with any one. What a later peer brings, the earlier ones get after.
   * Resolves to the URLs that were reached.
   */
  async log({ address, name, count, exchange }: Syncable, route: Route): Promise<string[]> {
    const { peer, flags } = this
    const [before, reached] = [count(), new Set<string>()]
    const visit = async (url: string): Promise<void> => {
      try {
        await connectOnce(peer, url, flags, route)
        await exchange()
        reached.add(url)
      } catch (error) {
        fail(`Cannot sync ${describe(name)}: ${explained(error)}`)
      }
      await peer.hangUp(url)
    }
    this.#tried.add(address)
    if (route.urls.length === 0) this.#alone.push(name)
    for (const url of route.urls) await visit(url)
    for (const url of [...reached].slice(0, -1)) await visit(url)
    if (reached.size === 0) return []
    await route.remember()
    const peers = [...reached].map((url) => parseTarget(url).label)
    this.#results.push({ name, address, received: count() - before, peers })
    return [...reached]
  }

  /** A failure is told, and the run goes on. */
  async store(info: Wanted, route: Route): Promise<void> {
    const { peer, flags } = this
    const { address } = info
    let store: Store | undefined
    const open = async (): Promise<Store> => {
      const opened = await openStore(peer, info, flags, { timeout: flags.timeout })
      tellOfTrouble(opened)
      return opened
    }
    const exchange = async (): Promise<void> => {
      await route.synced?.()
      store ??= await open()
      await syncFully(peer, store, flags).finally(() => peer.status === 'online' && syncFiles(peer, store as Store))
      // Members and removals that the store has brought are copied into the other log.
      await route.synced?.()
    }
    const count = (): number => (store ? replicaOf(peer, store).log.state.count : 0)
    this.#tried.add(address)
    try {
      // With a password, an open waits for what peers have.
      if (info.type && flags.password === undefined && route.urls.length > 0) store = await open()
      await this.log({ address, name: fullName(route.workspace, parseAddress(address).path), count, exchange }, route)
      if (store) warnIfIncomplete(store)
      await store?.close()
    } catch (error) {
      fail(error)
    }
  }

  /** A store with no peer is a failure if it was asked for, or if none has any. */
  async report(wereNamed: boolean): Promise<void> {
    const results = this.#results
    for (const name of this.#alone) (wereNamed || this.#alone.length === this.#tried.size ? fail : warn)(noPeers(name))
    const rows = results.map(({ name, received, peers }) => [name, received, peers.join(', ')])
    if (this.flags.json) await printJsonArray(results.map(({ name: _, ...result }) => result))
    else if (rows.length > 0) await printTable(['STORE', 'RECEIVED', 'IN STEP WITH'], rows)
  }
}
