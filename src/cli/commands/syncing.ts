import type { Command } from 'commander'
import { Condition } from '../../base/async/condition.js'
import { describe } from '../../base/errors.js'
import { looksLikeAddress, parseAddress } from '../../log/format/address.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import type { Store } from '../../stores/store.js'
import { parseTarget } from '../../transport/target.js'
import { addCommand, type NetworkFlags, peerFlag, timeoutFlag } from '../flags.js'
import { signalled } from '../input.js'
import { findStore, lookUp, openStore, replicaOf, type Wanted, warnIfIncomplete, withPeer } from '../local-peer.js'
import {
  connectOnce,
  type ListenFlags,
  listen,
  listenFlag,
  noPeers,
  peersOf,
  rememberPeers,
  syncFiles,
  syncFully,
} from '../network.js'
import { answer, counted, explained, fail, jsonOf, note, printJsonArray, warn } from '../output.js'
import { printTable } from '../print-table.js'

/** An address may be of a store that has yet to be fetched. */
async function wanted(peer: PlaitDB, given: string): Promise<Wanted> {
  if (!looksLikeAddress(given)) return findStore(peer, given)
  return (await lookUp(peer, given)) ?? { address: given }
}

function tellOfTrouble(store: Store): void {
  const name = describe(store.address.path)
  store.events.on('rejected', (_, error) => warn(error))
  store.events.on('voided', (_, { length }) =>
    warn(
      `This device's access to ${name} was revoked. "plaitdb log" shows ${counted(length, 'void write')} of its own`,
    ),
  )
}

interface Synced {
  address: string
  received: number
  peers: string[]
}

/** One peer at a time, since `synced` is content with any one. What a later peer brings, the earlier ones get after. */
async function syncStore(peer: PlaitDB, info: Wanted, urls: readonly string[], flags: NetworkFlags): Promise<Synced[]> {
  const { root, path } = parseAddress(info.address)
  const reached = new Set<string>()
  let store: Store | undefined

  const open = async (): Promise<Store> => {
    const opened = await openStore(peer, info, flags, { timeout: flags.timeout })
    tellOfTrouble(opened)
    return opened
  }
  const count = (): number => (store ? replicaOf(peer, store).log.state.count : 0)
  const visit = async (url: string): Promise<void> => {
    try {
      await connectOnce(peer, url, flags)
      store ??= await open()
      await syncFully(peer, store, flags).finally(() => peer.status === 'online' && syncFiles(peer, store as Store))
      reached.add(url)
    } catch (error) {
      fail(`Cannot sync ${describe(path)}: ${explained(error)}`)
    }
    await peer.hangUp(url)
  }
  // With a password, an open waits for what peers have.
  if (info.type && flags.password === undefined) store = await open()
  const before = count()
  for (const url of urls) await visit(url)
  for (const url of [...reached].slice(0, -1)) await visit(url)
  if (reached.size > 0) await rememberPeers(flags, root, urls)
  const result = {
    address: info.address,
    received: count() - before,
    peers: [...reached].map((url) => parseTarget(url).label),
  }
  if (store) warnIfIncomplete(store)
  await store?.close()
  return reached.size > 0 ? [result] : []
}

function sync(names: string[], flags: NetworkFlags): Promise<void> {
  for (const url of flags.peer ?? []) parseTarget(url)
  return withPeer(flags, { online: true, creates: names.some(looksLikeAddress) }, async (peer) => {
    const stores: Wanted[] =
      names.length > 0 ? await Promise.all(names.map((name) => wanted(peer, name))) : await peer.listStores()
    const results: Synced[] = []
    const alone: string[] = []
    for (const info of stores) {
      const { root, path } = parseAddress(info.address)
      const urls = await peersOf(flags, root)
      if (urls.length === 0) alone.push(path)
      else results.push(...(await syncStore(peer, info, urls, flags).catch((error) => fail(error) ?? [])))
    }
    for (const name of alone) (names.length > 0 || alone.length === stores.length ? fail : warn)(noPeers(name))
    if (stores.length === 0) note('There are no stores yet. Give the address of one to fetch it.')
    const rows = results.map(({ address, received, peers }) => [parseAddress(address).path, received, peers.join(', ')])
    if (flags.json) await printJsonArray(results)
    else if (rows.length > 0) await printTable(['STORE', 'RECEIVED', 'IN STEP WITH'], rows)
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
    const info = await wanted(peer, name)
    const { root, path } = parseAddress(info.address)
    const urls = await peersOf(flags, root)
    if (urls.length === 0 && !(flags.listen && info.type)) throw noPeers(path, info.type ? ', or --listen' : '')
    for (const url of urls) parseTarget(url)
    const follow = async (): Promise<never> => {
      const connect = (): void => {
        for (const url of urls)
          peer.connect(url, { timeout: flags.timeout }).catch((error) => error.code === 'TIMEOUT' && warn(error))
      }
      // A store that is here opens first, so that no change goes unprinted.
      if (!info.type) connect()
      const store = await openStore(peer, info, flags, { timeout: flags.timeout })
      const printing = printChanges(store, flags)
      tellOfTrouble(store)
      store.events.once('peer', () => void (urls.length > 0 && rememberPeers(flags, root, urls).catch(warn)))
      if (info.type) connect()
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
    .action(watch)
}
