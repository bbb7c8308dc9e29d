import { unlessEnded } from '../base/async/unless-ended.js'
import { includes, without } from '../base/containers/ranges.js'
import { describe, hasCode, PlaitError } from '../base/errors.js'
import { checkFunction, checkKnownOptions, invalidArgument } from '../base/options/arguments.js'
import type { CidText } from '../codec/cid.js'
import type { StoredFiles } from '../log/files/stored-files.js'
import { type Address, addressOf } from '../log/format/address.js'
import type { Entry } from '../log/format/entry.js'
import type { Manifest } from '../log/format/manifest.js'
import { decodePack } from '../log/format/pack.js'
import type { Log } from '../log/log.js'
import { LogStore } from '../log/log-store.js'
import { encodeState, LogState, withStubsOf } from '../log/state.js'
import { PeerLogs } from '../peer/peer-logs.js'
import type { PlaitDB } from '../peer/plaitdb.js'
import { incomplete } from '../stores/checkpoints/missing.js'
import { outgoingPacksOf, prunedIn } from '../sync/channel/packing.js'
import { HostingConsents } from '../sync/hosting-consents.js'
import { blockOf, type Listing, packBlocks, rootBlock } from './blocks.js'
import { encodeBlocks } from './car.js'
import { type FilePeers, withFilePeers, withFiles } from './files/access.js'
import { type BackedUpFiles, backUpFiles, countBlocks, type FilesBackup } from './files/backup-files.js'
import { keyLogsOf } from './key-logs.js'

/** Hears how many entries, and blocks of files, are done, of how many. */
export type Progress = (done: number, total: number) => void

/** The options of `backup`. */
export interface BackupOptions {
  /** The default is all that the peer has. A store of an account or a workspace brings the logs that hold its keys. */
  stores?: readonly (string | Address)[]
  /** Backs up the intact part of a damaged store, where the default is to reject. */
  allowDamage?: boolean
  /** Which files to include: by default those that are whole on this device. `'all'` fetches the others from peers. */
  files?: 'local' | 'all' | 'none'
  onProgress?: Progress
}

/** A store that is in a backup. */
export interface BackedUp {
  address: string
  private: boolean
  entries: number
  /** Set if the store is damaged, so that the backup holds only its intact part. */
  damage: PlaitError | undefined
  /** Unset for a store without files, and with `files: 'none'`. */
  files?: BackedUpFiles
}

/** A log as it was when the backup began. */
interface Frozen {
  logStore: LogStore
  listing: Listing
  damage: PlaitError | undefined
  files?: BackedUpFiles
}

interface Found {
  cid: CidText
  /** Unset if the manifest is damaged. */
  frozen: Frozen | undefined
  damage: PlaitError | undefined
}

type Which = NonNullable<BackupOptions['files']>

/** Reads the whole log to find any damage now: the backup's root names each store's heads, and is written first. */
async function readThrough(log: Log): Promise<void> {
  for (let position = 0; position < log.state.end; ) {
    const { epoch } = log
    const page = await log.read(position).catch((error: unknown) => {
      if (!hasCode(error, 'DAMAGED') || log.epoch === epoch) throw error
    })
    position = page?.next ?? position
  }
}

function freeze(logs: PeerLogs, manifest: Manifest, which: Which): Promise<Frozen> {
  return logs.withLog(manifest, async (log, replica) => {
    if (which === 'all') await withFilePeers({ logs, log, replica }, (_, peers) => peers.takeLists())
    const hasFiles = which !== 'none' && (await logs.hasFiles(manifest.cid))
    const files = hasFiles && {
      fileBlocks: await withFiles(logs, log, (stored) => countBlocks(stored, which === 'all')),
    }
    await replica?.writer.unlessPaused
    await readThrough(log)
    const consents = await new HostingConsents(manifest, log.storage, logs.context.identity.signer).encoded()
    log.boundary()
    const state = LogState.decode(manifest, encodeState(log.state)) as LogState
    const listing = { log: manifest.id, heads: state.sortedHeads(), entries: state.count, consents, ...files }
    return {
      logStore: new LogStore(log.storage, manifest, state),
      listing,
      damage: log.damage ?? (state.lacksPayloads ? incomplete(log) : undefined),
    }
  })
}

/** Whether the log is gone, or was made anew without the entries that it had. */
async function wasDropped(logs: PeerLogs, { logStore: { manifest }, listing }: Frozen): Promise<boolean> {
  if (await logs.isGone(manifest.cid)) return true
  return logs.withLog(manifest, async (log) => (await log.locate(listing.heads)).includes(undefined) && !log.damage)
}

/** The root has promised these entries, so a store that is dropped by now can no longer be left out. */
async function* packsOf(logs: PeerLogs, frozen: Frozen): AsyncGenerator<Entry[]> {
  const { logStore, listing } = frozen
  const { id, name } = logStore.manifest
  const dropped = (): PlaitError =>
    new PlaitError(
      'NOT_FOUND',
      `The store ${describe(name)} was dropped before the backup had written it. Back up again`,
    )
  const unseenHeads = new Set(listing.heads)
  for (let position = 0; position < logStore.state.end; ) {
    const { records, next } = await logStore.read(position).catch(async (error: unknown) => {
      throw hasCode(error, 'DAMAGED') && (await wasDropped(logs, frozen)) ? dropped() : error
    })
    // The root names no checkpoint for such stubs, so the backup would lack those writes.
    const stubs = without(withStubsOf([], records), prunedIn(logStore))
    if (!includes(logStore.state.missing, stubs))
      throw new PlaitError(
        'PRUNED',
        `The store ${describe(name)} was pruned before the backup had written it. Back up again`,
      )
    for (const { pack } of outgoingPacksOf(records, [{ from: position, to: next }], { stubbed: prunedIn(logStore) })) {
      const entries = decodePack(id, pack)
      for (const { hash } of entries) unseenHeads.delete(hash)
      yield entries
    }
    position = next
  }
  // A log that was made anew can have sound records at the same positions.
  if (unseenHeads.size > 0) throw dropped()
}

/** The store is neither opened nor dropped meanwhile. */
function writeFiles(logs: PeerLogs, which: Which, job: Omit<FilesBackup, 'files' | 'peers'>): Promise<BackedUpFiles> {
  const run = (files: StoredFiles, peers?: FilePeers): Promise<BackedUpFiles> => {
    const write: FilesBackup['write'] = (block) =>
      unlessEnded(peers?.waits ?? logs.context.waits, () => job.write(block))
    return backUpFiles({ ...job, files, peers, write })
  }
  return logs.withLog(job.manifest, (log, replica) =>
    which === 'all' ? withFilePeers({ logs, log, replica }, run) : withFiles(logs, log, run),
  )
}

/**
 * Gives `write` the bytes of a CAR file with each store's whole log and its files, and waits for it each time. Private stores stay
 * encrypted, and the identity is not in it.
 */
export async function backup(
  peer: PlaitDB,
  write: (bytes: Uint8Array) => unknown,
  options?: BackupOptions,
): Promise<BackedUp[]> {
  const known = ['stores', 'allowDamage', 'files', 'onProgress']
  const { stores, allowDamage, files: which = 'local', onProgress } = checkKnownOptions('options', options, known)
  const logs = new PeerLogs(peer)
  if (onProgress !== undefined) checkFunction('onProgress', onProgress)
  checkFunction('write', write)
  if (!['local', 'all', 'none'].includes(which)) throw invalidArgument('files', "'local', 'all' or 'none'", which)
  const allowed = (damage: PlaitError | undefined): PlaitError | undefined => {
    if (!damage || allowDamage === true) return damage
    const remedy = damage.code === 'INCOMPLETE' ? 'Or name the other stores' : 'Repair it first'
    throw new PlaitError(damage.code, `${damage.message}. ${remedy}, or allow damage`)
  }
  const freezeOne = async (cid: CidText): Promise<Found> => {
    const manifest = await logs.manifestOf(cid)
    const frozen = manifest && (await freeze(logs, manifest, which))
    const damage = frozen
      ? frozen.damage
      : new PlaitError('DAMAGED', `The manifest of the store ${describe(cid)} is damaged`)
    return { cid, frozen, damage: allowed(damage) }
  }
  const chosen = await logs.map(stores, freezeOne)
  // These are taken last, and again if they were chosen, so that they have the key of every entry above.
  const keyLogs = await logs.map(
    await keyLogsOf(
      logs,
      chosen.flatMap(({ frozen }) => frozen?.logStore ?? []),
    ),
    freezeOne,
  )
  const found = [...new Map([...chosen, ...keyLogs].map((one) => [one.cid, one])).values()]
  const frozenLogs = found.flatMap(({ frozen }) => frozen ?? [])
  const lost = found.flatMap(({ cid, frozen, damage }) =>
    frozen ? [] : { address: cid, private: false, entries: 0, damage },
  )
  const total = frozenLogs.reduce((sum, { listing }) => sum + listing.entries + (listing.fileBlocks ?? 0), 0)
  const root = rootBlock(
    frozenLogs.map(({ listing }) => listing),
    frozenLogs.some(({ logStore: { state } }) => state.checkpoints || state.missing.length > 0),
  )
  let done = 0
  await write(encodeBlocks([root], root.cid))
  for (const frozen of frozenLogs) {
    const { id, bytes } = frozen.logStore.manifest
    await write(encodeBlocks([blockOf(bytes)]))
    for await (const entries of packsOf(logs, frozen)) {
      await write(encodeBlocks(packBlocks(id, entries)))
      done += entries.length
      onProgress?.(Math.min(done, total), total)
    }
    if (frozen.listing.fileBlocks === undefined) continue
    frozen.files = await writeFiles(logs, which, {
      manifest: frozen.logStore.manifest,
      write: async (block) => write(encodeBlocks([block])),
      wroteBlock: () => onProgress?.(Math.min(++done, total), total),
      damaged: (damage) => {
        frozen.damage ??= allowed(damage)
      },
    })
  }
  const written = frozenLogs.map(({ logStore: { manifest }, listing, damage, files }) => ({
    ...(files && { files }),
    address: addressOf(manifest),
    private: manifest.salt !== undefined,
    entries: listing.entries,
    damage,
  }))
  return [...written, ...lost]
}
