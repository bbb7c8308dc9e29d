// Opens this device's directory, and finds its stores by what people type.

import { existsSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { describe, mistake, PlaitError } from '../base/errors.js'
import type { Collection, Database } from '../database/index.js'
import { looksLikeAddress, parseAddress, rootOf } from '../log/format/address.js'
import type { OpenOptions } from '../peer/options.js'
import { PeerLogs } from '../peer/peer-logs.js'
import { PlaitDB, type StoreInfo } from '../peer/plaitdb.js'
import { runAsCommand } from '../storage/directory/sharing/processes.js'
import type { Replica } from '../stores/replica.js'
import type { Store } from '../stores/store.js'
import type { People } from './accounts/people.js'
import type { Flags } from './flags.js'
import { clearProgress, showProgress, warn } from './output.js'

export interface PeerUse {
  /** Starts a directory where there is none. */
  creates?: boolean
  online?: boolean
}

/** Of a store that has yet to be fetched, only the address is known. */
export type Wanted = Pick<StoreInfo, 'address'> & Partial<StoreInfo>

export const hasStores = (directory: string): boolean => existsSync(join(directory, 'logs'))

function onMigrationProgress(done: number, total: number): void {
  if (done < total) showProgress('Upgrading the directory', done, total)
  else clearProgress()
}

async function start({ directory, pruneAfter }: Flags, { creates, online }: PeerUse): Promise<PlaitDB> {
  if (!creates && !hasStores(directory)) {
    const message = `There are no stores in ${describe(resolve(directory))}`
    throw new PlaitError('NOT_FOUND', `${message}. Give their --directory, or make one with "plaitdb create"`)
  }
  const passphrase = process.env.PLAITDB_PASSPHRASE || undefined
  runAsCommand()
  return PlaitDB.createInstance({
    directory,
    shared: true,
    passphrase,
    offline: !online,
    durability: 'fsync',
    // A command syncs the stores that it is told to, with the peers of each.
    uploadClosedStores: false,
    // An app that shares the directory may keep all files, so a command that fetches one must evict none.
    files: online ? { cacheBytes: Infinity } : undefined,
    // The app that the directory belongs to may have a longer grace period, so a command prunes only when told to.
    pruneAfterMs: pruneAfter ?? Infinity,
    onMigrationProgress,
  })
}

export async function withPeer<T>(flags: Flags, use: PeerUse, work: (peer: PlaitDB) => Promise<T>): Promise<T> {
  const peer = await start(flags, use)
  // The call that waits for a refused connection fails with the same error.
  peer.events.on('error', (error) => peer.connections.some((each) => each.error === error) || warn(error))
  try {
    return await work(peer)
  } finally {
    clearProgress()
    await peer.stop()
  }
}

/** Accounts take a while to load, so that waits until a store needs them. */
export const loadAccount = (): Promise<typeof import('./accounts/lookup.js')> => import('./accounts/lookup.js')

/** Whether a log is an account's or a workspace's own, or a store of a workspace. */
export const isScoped = async (peer: PlaitDB, address: string): Promise<boolean> =>
  (await new PeerLogs(peer).manifestOf(rootOf(parseAddress(address))))?.scope !== undefined

/** A name alone never stands for a store of a workspace, since other people choose those names. */
export async function named(peer: PlaitDB, all: readonly StoreInfo[], name: string): Promise<StoreInfo[]> {
  const found: StoreInfo[] = []
  for (const info of all) if (info.name === name && !(await isScoped(peer, info.address))) found.push(info)
  return found
}

/** Takes an address, a name, or "workspace/name". The last throws if the workspace is here and the store is not. */
export async function lookUp(peer: PlaitDB, given: string): Promise<StoreInfo | undefined> {
  const all = await peer.listStores()
  const at = (address: string): StoreInfo | undefined => all.find((info) => info.address === address)
  if (looksLikeAddress(given)) return at(parseAddress(given).toString())
  const found = await named(peer, all, given)
  if (found.length === 0 && given.includes('/')) return (await loadAccount()).heldStore(peer, given, at)
  if (found.length < 2) return found[0]
  const addresses = found.map((info) => info.address).join(', ')
  throw mistake(`${found.length} stores are named ${describe(given)}. Give one of their addresses: ${addresses}`)
}

export async function findStore(peer: PlaitDB, given: string): Promise<StoreInfo> {
  const info = await lookUp(peer, given)
  if (info) return info
  const hint = looksLikeAddress(given)
    ? '"plaitdb sync" fetches it from a peer'
    : ((await (await loadAccount()).hintFor(peer, given)) ?? '"plaitdb list" shows those that are')
  throw new PlaitError('NOT_FOUND', `The store ${describe(given)} is not in ${describe(peer.directory)}. ${hint}`)
}

export const TYPES = ['keyvalue', 'docstore', 'eventlog', 'feed', 'counter', 'database', 'yjs']

export function checkType(type: string): string {
  if (TYPES.includes(type)) return type
  throw mistake(`There is no type ${describe(type)}. The types are ${TYPES.join(', ')}`)
}

/** Databases and Yjs take a while to load, so that waits until a store may need them. */
export async function loadType(type: string | undefined): Promise<void> {
  if (type === undefined || type === 'database') await import('../database/index.js')
  if (type === undefined || type === 'yjs') await import('../yjs/index.js')
}

/** A password in the environment may be meant for another store, so a public one, or a workspace's, does not get it. */
export async function openStore(
  peer: PlaitDB,
  { address, type, private: isPrivate }: Wanted,
  { password }: Flags,
  waiting?: OpenOptions,
): Promise<Store> {
  await loadType(type)
  const openAccount = async (): Promise<unknown> => (await loadAccount()).openAccount(peer)
  if (await isScoped(peer, address)) {
    await openAccount()
    return peer.open(address, waiting)
  }
  const open = (): Promise<Store> => peer.open(address, { ...waiting, password })
  const store = await (isPrivate ? open() : peer.open(address, waiting))
  const { manifest, permissions } = replicaOf(peer, store).log
  // Only its log tells that an account has adopted a store. The account then gives the open store its keys.
  if (permissions.hasRoster) {
    await openAccount()
    await replicaOf(peer, store).readable()
  }
  return !isPrivate && store.private && !manifest.scope && password !== undefined ? open() : store
}

export function warnIfIncomplete(store: Store): void {
  if (store.complete) return
  const cure = 'Sync it, or give its --password, or use the directory of a member'
  warn(
    `${describe(store.address.path)} has entries that this device has no key or no content for, and that do not show. ${cure}`,
  )
}

/** Works on a store that is on this device, with no network. */
export function withStore<T>(
  flags: Flags,
  given: string,
  work: (store: Store, peer: PlaitDB) => Promise<T>,
): Promise<T> {
  return withPeer(flags, {}, async (peer) => {
    const store = await openStore(peer, await findStore(peer, given), flags)
    warnIfIncomplete(store)
    return work(store, peer)
  })
}

export const replicaOf = (peer: PlaitDB, store: Store): Replica =>
  new PeerLogs(peer).replicaOf(rootOf(store.address)) as Replica

/** The accounts in a store's history. Gives nothing for a store that has none. */
export async function peopleIn(peer: PlaitDB, store: Store): Promise<People | undefined> {
  const { log } = replicaOf(peer, store)
  return log.permissions.hasRoster ? (await import('./accounts/people.js')).People.of(peer, log) : undefined
}

export const isDatabase = (store: Store): store is Database => store.type === 'database'

export function wrongType(store: Store, command: string, types: string): PlaitError {
  const message = `${describe(store.address.path)} is of type ${describe(store.type)}, and ${command} is for ${types}`
  return new PlaitError('TYPE_MISMATCH', message)
}

/** The collection that `--collection` names, if the store is a database. */
export async function collectionOf(
  store: Store,
  name: string | undefined,
  creates = false,
): Promise<Collection | undefined> {
  if (!isDatabase(store)) {
    if (name === undefined) return undefined
    throw wrongType(store, '--collection', 'a database')
  }
  const names = await store.listCollections()
  if (name !== undefined && (creates || names.includes(name))) return store.initCollection(name)
  const problem = name === undefined ? 'is a database, so give --collection' : `has no collection ${describe(name)}`
  const known = names.length > 0 ? `It has ${names.slice(0, 20).map(describe).join(', ')}` : 'It has none yet'
  throw new PlaitError('NOT_FOUND', `${describe(store.name)} ${problem}. ${known}`)
}
