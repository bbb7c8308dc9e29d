import type { Command } from 'commander'
import { Condition } from '../../base/async/condition.js'
import { hasCode } from '../../base/errors.js'
import { looksLikeAddress, parseAddress } from '../../log/format/address.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import type { Store } from '../../stores/store.js'
import { parseTarget } from '../../transport/target.js'
import { addCommand, type NetworkFlags, peerFlag, pruneAfterFlag, timeoutFlag } from '../flags.js'
import { signalled } from '../input.js'
import { findStore, isScoped, lookUp, openStore, type Wanted, withPeer } from '../local-peer.js'
import { connect, type ListenFlags, listen, listenFlag, noPeers } from '../network.js'
import { answer, jsonOf, note, warn } from '../output.js'
import { routeOf } from '../routes.js'
import { SyncRun, tellOfTrouble } from '../sync-run.js'

const loadSync = (): Promise<typeof import('../accounts/sync.js')> => import('../accounts/sync.js')

/** An address, or a name in a workspace, may be of a store that has yet to be fetched. */
async function wanted(peer: PlaitDB, given: string, flags: NetworkFlags): Promise<Wanted> {
  const held = await lookUp(peer, given).catch((error: unknown) =>
    hasCode(error, 'NOT_FOUND') ? undefined : Promise.reject(error),
  )
  if (held) return held
  const address = await (await loadSync()).addressToFetch(peer, given, flags)
  return address === undefined ? findStore(peer, given) : { address }
}

async function syncNamed(peer: PlaitDB, names: readonly string[], flags: NetworkFlags): Promise<SyncRun> {
  const run = new SyncRun(peer, flags)
  const stores: Wanted[] = []
  for (const name of names) stores.push(await wanted(peer, name, flags))
  for (const info of stores) {
    const isOwnLog = (await isScoped(peer, info.address)) && (await (await loadSync()).syncIfOwnLog(run, info.address))
    if (!isOwnLog) await run.store(info, await routeOf(peer, parseAddress(info.address).root, flags))
  }
  return run
}

async function syncAll(peer: PlaitDB, flags: NetworkFlags): Promise<SyncRun> {
  const run = new SyncRun(peer, flags)
  let hasAccount = false
  for (const info of await peer.listStores()) {
    if (await isScoped(peer, info.address)) hasAccount = true
    else await run.store(info, await routeOf(peer, parseAddress(info.address).root, flags))
  }
  if (hasAccount) await (await loadSync()).syncAccountIn(run)
  else if (run.isEmpty) note('There are no stores yet. Give the address of one to fetch it.')
  return run
}

function sync(names: string[], flags: NetworkFlags): Promise<void> {
  for (const url of flags.peer ?? []) parseTarget(url)
  return withPeer(flags, { online: true, creates: names.some(looksLikeAddress) }, async (peer) => {
    const run = await (names.length > 0 ? syncNamed(peer, names, flags) : syncAll(peer, flags))
    await run.report(names.length > 0)
  })
}

function changeText(change: Record<string, unknown>): string {
  const { type, key, collection, id, hash, entry } = change
  const value = entry ? (entry as { payload: { value: unknown } }).payload.value : (change.doc ?? change.value)
  const names = [type, key, collection, id, hash].filter((part) => part !== undefined)
  return [...names, ...(value === undefined ? [] : [jsonOf(value)])].join(' ')
}

/** Settles only if printing fails. */
function printChanges(store: Store, flags: NetworkFlags): Promise<never> {
  return new Promise((_, reject) => {
    store.events.on('change', (_address, changes) => {
      for (const change of changes) answer(flags, change, changeText(change as Record<string, unknown>)).catch(reject)
    })
  })
}

/** Settles only if every peer has refused for good. */
async function followConnections(peer: PlaitDB, isListening: boolean): Promise<never> {
  const failed = new Condition()
  peer.events.on('connect', ({ url }) => note(`Connected: ${url}`)).on('error', () => failed.notify())
  peer.events.on('disconnect', ({ url }) => note(`Disconnected: ${url}`))
  const areRefused = (): boolean => peer.connections.every(({ status }) => status === 'refused')
  await failed.until(() => !isListening && peer.connections.length > 0 && areRefused())
  throw peer.connections[0].error
}

function watch(name: string, flags: ListenFlags): Promise<void> {
  return withPeer(flags, { online: true, creates: looksLikeAddress(name) }, async (peer) => {
    const info = await wanted(peer, name, flags)
    const { root, path } = parseAddress(info.address)
    const route = await routeOf(peer, root, flags)
    const { urls } = route
    if (urls.length === 0 && !(flags.listen && info.type)) throw noPeers(path, info.type ? ', or --listen' : '')
    for (const url of urls) parseTarget(url)
    const follow = async (): Promise<never> => {
      const connectAll = (): void => {
        for (const url of urls)
          connect(peer, url, flags, route).catch((error) => error.code === 'TIMEOUT' && warn(error))
      }
      // A store that is here opens first, so that no change goes unprinted.
      if (!info.type) connectAll()
      const store = await openStore(peer, info, flags, { timeout: flags.timeout })
      const printing = printChanges(store, flags)
      tellOfTrouble(store)
      store.events.once('peer', () => void (urls.length > 0 && route.remember().catch(warn)))
      if (info.type) connectAll()
      for (const url of await listen(peer, store, flags)) note(`Listening on ${url}`)
      note(`Watching ${store.id}`)
      return printing
    }
    await Promise.race([followConnections(peer, flags.listen !== undefined), signalled(), follow()])
  })
}

export function addSyncCommands(program: Command): void {
  addCommand(
    program,
    'sync [stores...]',
    'exchange changes with peers; an address fetches a new store',
    'sync notes --peer "wss://relay.example.com?token=secret"',
    'sync',
  )
    .addOption(peerFlag())
    .addOption(timeoutFlag())
    .addOption(pruneAfterFlag())
    .action(sync)
  addCommand(
    program,
    'watch <store>',
    'keep a store in sync, and print each change, until Ctrl-C',
    'watch notes',
    'watch notes --listen 0.0.0.0:7421',
  )
    .addOption(peerFlag())
    .addOption(timeoutFlag())
    .addOption(listenFlag())
    .addOption(pruneAfterFlag())
    .action(watch)
}
