// Finds the peer for `Database.init` and the like: the caller's, or one that is started for the configured directory.

import { type Lease, Leases } from '../base/async/leases.js'
import { hasCode } from '../base/errors.js'
import { checkKnownOptions, checkOptions, checkText, refuseOption } from '../base/options/arguments.js'
import { invalidPeer } from '../base/options/invalid-peer.js'
import { refuseMisspelling } from '../base/options/spelling.js'
import { isSameOption } from '../base/options/unsupported.js'
import { warnIgnored } from '../base/options/warnings.js'
import type { OpenOptions, PeerOptions } from '../peer/options.js'
import { PlaitDB } from '../peer/plaitdb.js'
import { PEER_OPTIONS } from '../peer/setup.js'
import { type StoreOptions, UNMET_PEER_OPTIONS } from '../peer/store-options.js'

export const TYPE = 'database'

/** Where databases go that are opened without a peer. */
export interface DatabaseConfig {
  /** The default is `./plaitdb`. */
  path: string
}

type PlacedOptions = OpenOptions & { path?: string }

/** Options that configure a peer. They are refused when the caller passes a peer that is already running. */
const ONLY_FOR_PEERS = ['peers', 'storage', 'identity', 'keystore', 'passphrase', 'cache', 'peerId', 'durability']
/** Peer options that affect neither secrecy nor results, so that ignoring one needs only a warning. */
const HARMLESS = ['cache', 'peerId', 'heartbeatMs']

type Started = { readonly peer: PlaitDB; readonly has: PeerOptions }

let config: DatabaseConfig | undefined
/** The callers' peers, for `listDatabases`. */
const seen = new Set<WeakRef<PlaitDB>>()
const isSeen = new WeakSet<PlaitDB>()
/** The peers that were started here, by directory, each with the options of its first user. */
const started = new Leases<Started>(({ peer }) => peer.stop())

export function getConfig(): DatabaseConfig {
  return { path: './plaitdb', ...config }
}

export function setConfig(options: Partial<DatabaseConfig>): void {
  const { path } = checkKnownOptions('The configuration', options, ['path'])
  config = path === undefined ? undefined : { path: checkText('path', path) }
}

/** The peer to open a database on, and the options to open it with. */
export interface ChosenPeer {
  readonly peer: PlaitDB
  readonly options: StoreOptions
  /** Set for a peer that was started here. It stops once every lease is released. */
  readonly release?: () => Promise<void>
}

function start(directory: string, has: PeerOptions): Promise<Lease<Started>> {
  return started.acquire(directory, async () => ({ peer: await PlaitDB.createInstance({ ...has, directory }), has }))
}

function checkPeer(peer: unknown): PlaitDB {
  if (!(peer instanceof PlaitDB)) throw invalidPeer(peer, 'a PlaitDB instance, or null; options go after it')
  if (!isSeen.has(peer)) seen.add(new WeakRef(peer))
  isSeen.add(peer)
  return peer
}

/** Starts a peer with those of the fourth argument's options that are a peer's. All others go to the store. */
async function leaseOwn(
  directory: string,
  given: PlacedOptions,
  peerOptions: Record<string, unknown>,
): Promise<ChosenPeer> {
  const pick = (from: object, isPeers: boolean): Record<string, unknown> =>
    Object.fromEntries(Object.entries(from).filter(([name]) => PEER_OPTIONS.includes(name) === isPeers))
  const { value, release } = await start(directory, pick(peerOptions, true))
  const { peer, has } = value
  const all = { offline: peerOptions.offline, ...given }
  // The peer may have been started for another database, and it never sees the third argument.
  const { identity, offline, directory: _, ...wanted } = pick(all, true)
  const differing = Object.keys(wanted).filter(
    (name) => wanted[name] !== undefined && !isSameOption(wanted[name], has[name as keyof PeerOptions]),
  )
  const unmet = differing.filter((name) => !HARMLESS.includes(name))
  for (const name of differing) if (!unmet.includes(name)) warnIgnored('A database whose peer has started', name)
  const options = {
    ...(offline === true && !has.offline && { replicate: false }),
    ...pick(all, false),
    identity,
    type: TYPE,
  }
  return { peer, release, options: { ...(options as OpenOptions), [UNMET_PEER_OPTIONS]: unmet } }
}

/** `peerOptions` is AvionDB's fourth argument. */
export async function choosePeer(
  peer: unknown,
  given: PlacedOptions | undefined,
  peerOptions: PeerOptions | undefined,
): Promise<ChosenPeer> {
  const { directory: place, offline, ...others } = checkOptions('peerOptions', peerOptions)
  const { path, ...options } = { ...others, ...checkOptions('options', given) } as PlacedOptions
  refuseMisspelling('The options object', options, ['plugins'])
  const directory = options.directory ?? place ?? path
  if (peer === undefined || peer === null) {
    return leaseOwn(checkText('path', directory ?? getConfig().path), options, { ...others, offline })
  }
  for (const name of ONLY_FOR_PEERS) {
    // A store can have an identity of its own, but the fourth argument's would be the peer's.
    refuseOption(
      name === 'identity' ? others : options,
      name,
      'It belongs to the peer: give it to PlaitDB.createInstance',
    )
  }
  return { peer: checkPeer(peer), options: { ...(offline && { replicate: false }), ...options, directory, type: TYPE } }
}

async function namesOn(peer: PlaitDB): Promise<string[]> {
  return (await peer.listStores()).filter(({ type }) => type === TYPE).map(({ name }) => name)
}

/**
 * The names of a peer's databases. Without a peer: those of every running peer that has opened a database, and those in
 * the configured directory.
 */
export async function listNames(peer: unknown): Promise<string[]> {
  if (peer !== undefined && peer !== null) return [...new Set(await namesOn(checkPeer(peer)))]
  const lists: string[][] = []
  for (const reference of [...seen, ...started.values.map((own) => new WeakRef(own.peer))]) {
    const known = reference.deref()
    const names =
      known && (await namesOn(known).catch((error) => (hasCode(error, 'CLOSED') ? undefined : Promise.reject(error))))
    if (names) lists.push(names)
    else seen.delete(reference)
  }
  if (config || lists.length === 0) {
    try {
      const own = await start(getConfig().path, {})
      lists.push(await namesOn(own.value.peer).finally(own.release))
    } catch (error) {
      // `LOCKED` is expected if one of the peers above has the directory open.
      if (!hasCode(error, 'LOCKED') || lists.length === 0) throw error
    }
  }
  return [...new Set(lists.flat())].sort()
}
