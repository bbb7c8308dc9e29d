// Reaches the peers of a store, and remembers them for the next command.

import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { Option } from 'commander'
import { describe, hasCode, messageOf, mistake, PlaitError } from '../base/errors.js'
import { toHex } from '../codec/bytes.js'
import type { PlaitDB } from '../peer/plaitdb.js'
import { withLock } from '../storage/directory/sharing/lock-file.js'
import { systemCode } from '../storage/files/files.js'
import type { Store } from '../stores/store.js'
import { parseTarget, type Target } from '../transport/target.js'
import { withSink } from './files.js'
import { type NetworkFlags, port } from './flags.js'
import { replicaOf } from './local-peer.js'
import { note, showProgress } from './output.js'

const TOKEN_BYTES = 16

/** The way to the peers of a store, a workspace or an account. */
export interface Route {
  readonly urls: readonly string[]
  /** Keeps `urls` for the next command. */
  remember(): Promise<void>
  /** Set while an account is open, whose other logs the connection must not carry. */
  dial?(target: Target): void
  /** Syncs the log of the workspace or the account, which has the store's members and keys. */
  synced?(): Promise<void>
  /** The name of the store's workspace. */
  readonly workspace?: string
}

const fileOf = ({ directory }: NetworkFlags): string => join(directory, 'peers.json')

/** The URLs of each store's peers, by the root of its address. They may hold tokens. */
async function remembered(flags: NetworkFlags): Promise<Record<string, string[]>> {
  try {
    const all = JSON.parse(await readFile(fileOf(flags), 'utf8'))
    if (Object.values(all).every(Array.isArray)) return all
    throw new Error('it must hold a list of URLs for each store')
  } catch (cause) {
    if (systemCode(cause) === 'ENOENT') return {}
    throw new PlaitError(
      systemCode(cause) ? 'STORAGE_FAILED' : 'DAMAGED',
      `Cannot read ${describe(fileOf(flags))}, which may be deleted: ${messageOf(cause)}`,
    )
  }
}

export async function peersOf(flags: NetworkFlags, root: string): Promise<string[]> {
  return flags.peer ?? (await remembered(flags))[root] ?? []
}

export async function plainRoute(flags: NetworkFlags, root: string): Promise<Route> {
  const urls = await peersOf(flags, root)
  return { urls, remember: () => rememberPeers(flags, root, urls) }
}

/** Under a lock, since another command may be adding the peers of another store. */
export function rememberPeers(flags: NetworkFlags, root: string, urls: readonly string[]): Promise<void> {
  return withLock(join(flags.directory, 'logs', 'lock-peers'), async () => {
    const all = await remembered(flags)
    if (String(all[root] ?? '') === String(urls)) return
    await withSink(fileOf(flags), (sink) => sink(`${JSON.stringify({ ...all, [root]: urls }, null, 2)}\n`))
  })
}

export function noPeers(name: string, orElse = ''): PlaitError {
  return mistake(`No peer is known for ${describe(name)}. Give one, as in --peer ws://127.0.0.1:7420${orElse}`)
}

export async function connect(peer: PlaitDB, url: string, { timeout }: NetworkFlags, route?: Route): Promise<void> {
  if (!route?.dial) return peer.connect(url, { timeout })
  const target = parseTarget(url)
  route.dial(target)
  return peer.network.online(target, { timeout })
}

/** Rejects once the first try has failed, where the library would go on trying. */
export async function connectOnce(peer: PlaitDB, url: string, flags: NetworkFlags, route?: Route): Promise<void> {
  const target = parseTarget(url)
  const connected = connect(peer, url, flags, route)
  let stopWatching = (): void => {}
  const failed = new Promise<never>((_, reject) => {
    stopWatching = peer.network.watch(() => {
      const error = peer.network.dialerOf(target)?.error
      if (error) reject(error)
    })
  })
  await Promise.race([connected, failed]).finally(stopWatching)
}

/** Waits for as long as entries keep moving. */
export async function syncFully(peer: PlaitDB, store: Store, { timeout }: NetworkFlags): Promise<void> {
  const { log, replication } = replicaOf(peer, store)
  const sent = (): number =>
    Math.max(0, ...Array.from(replication.replicator?.channels ?? [], (each) => each.flushedTo))
  const draw = (): void => showProgress('Syncing', Math.min(log.state.count, sent() || Infinity), replication.total)
  const progress = (): number => log.state.end + sent()
  const stopDrawing = replication.changed.watch(draw)
  try {
    for (;;) {
      const before = progress()
      try {
        return await store.synced({ timeout })
      } catch (error) {
        if (!hasCode(error, 'TIMEOUT') || progress() <= before) throw error
      }
    }
  } finally {
    stopDrawing()
  }
}

export const loadFiles = (): Promise<typeof import('../files/index.js')> => import('../files/index.js')

/** Exchanges the lists of files with the connected peers, and uploads this device's files if one of them keeps files. */
export async function syncFiles(peer: PlaitDB, store: Store): Promise<void> {
  const { exchangeFiles } = await import('../files/exchange.js')
  const unsent = await exchangeFiles(replicaOf(peer, store), showProgress.bind(null, 'Uploading'))
  if (unsent > 0)
    note(`${describe(store.address.path)} has files that only this device keeps. Sync it with a relay to upload them.`)
}

export interface ListenFlags extends NetworkFlags {
  listen?: { host?: string; port: number }
}

export function listenFlag(): Option {
  return new Option(
    '--listen <[host:]port>',
    'accept other devices directly; the host is 127.0.0.1 unless given',
  ).argParser((text) => {
    const colon = text.lastIndexOf(':')
    return {
      host: colon > 0 ? text.slice(0, colon).replace(/^\[|\]$/g, '') : undefined,
      port: port(text.slice(colon + 1)),
    }
  })
}

/** Gives the URLs to dial. Their token is the same each time, so that a device which has one can come back. */
export async function listen(peer: PlaitDB, store: Store, flags: ListenFlags): Promise<string[]> {
  if (!flags.listen) return []
  const token = toHex(peer.identity.derive('listener', replicaOf(peer, store).log.manifest.id).subarray(0, TOKEN_BYTES))
  const { url, urls = [url] } = await peer.listen({ ...flags.listen, token })
  return urls.map((each) => `${each}/?token=${token}`)
}
