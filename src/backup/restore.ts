import { withAsyncIterator } from '../base/async/stream-iterator.js'
import { rangeAt } from '../base/containers/ranges.js'
import { describe, isStorageFault, malformed, messageOf, PlaitError, printable } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'
import { checkFunction, checkKnownOptions } from '../base/options/arguments.js'
import { fillPayloads } from '../log/checkpoints/replace-records.js'
import type { StoredFiles } from '../log/files/stored-files.js'
import { addressOf } from '../log/format/address.js'
import type { Entry } from '../log/format/entry.js'
import { decodeManifest, loadManifest } from '../log/format/manifest.js'
import { encodePack, weightOf } from '../log/format/pack.js'
import { ingest } from '../log/ingest.js'
import type { Log } from '../log/log.js'
import { PeerLogs } from '../peer/peer-logs.js'
import type { PlaitDB } from '../peer/plaitdb.js'
import { metadataKey, wrapStorageErrors } from '../storage/storage.js'
import { HostingConsents } from '../sync/hosting-consents.js'
import type { Progress } from './backup.js'
import { addSignatures, hashOf, type Listing, readEntry, readRoot, startsEntry } from './blocks.js'
import { CarBlocks } from './car.js'
import { withFiles } from './files/access.js'
import { type RestoredFiles, restoreFiles } from './files/restore-files.js'

/** The options of `restore`. */
export interface RestoreOptions {
  onProgress?: Progress
}

/** A store that was in a backup. */
export interface Restored {
  address: string
  /** How many entries the backup has of it, and how many of those this peer lacked. */
  entries: number
  added: number
  /** False for a private store of which this peer's identity is no member. */
  readable: boolean
  /** Unset if the backup lists no files of it. */
  files?: RestoredFiles
}

const MARK_BYTES = 8

async function readPack(blocks: CarBlocks, log: Log): Promise<Entry[]> {
  const entries: Entry[] = []
  let block = await blocks.next()
  for (let weight = 0; startsEntry(block); block = await blocks.next()) {
    const entry = readEntry(log.manifest.id, block, await blocks.next())
    weight += weightOf(entry)
    if (entries.push(entry) > FORMAT.packEntries || weight > FORMAT.packWeight) throw malformed('a pack is too large')
  }
  addSignatures(entries, block)
  return entries
}

/** The backup may have payloads that the log is missing. Those that a checkpoint has pruned stay out. */
async function fillFrom(log: Log, entries: readonly Entry[]): Promise<void> {
  const whole = entries.filter(({ stub }) => !stub)
  const metas = await log.locate(whole.map(({ hash }) => hash))
  const missing = metas.flatMap((meta, at) =>
    meta && rangeAt(log.state.missing, meta.position) ? [[meta.position, whole[at].payload] as const] : [],
  )
  await fillPayloads(log, new Map(missing))
}

async function restoreStore(
  logs: PeerLogs,
  blocks: CarBlocks,
  listing: Listing,
  took: (count: number) => void,
): Promise<Restored> {
  const block = await blocks.next()
  if (hashOf(block.cid) !== listing.log) throw malformed('a manifest is not where the root says')
  const manifest = decodeManifest(Uint8Array.from(block.bytes))
  const { cid, name, salt } = manifest
  return logs.withLog(manifest, async (log, replica) => {
    const { storage } = log
    if (!(await loadManifest(storage, cid))) await wrapStorageErrors(() => storage.create(cid, manifest.bytes))
    // A new copy numbers its entries in its own way. The mark makes it refuse the cursors of an earlier copy's change feed.
    if (log.state.end === 0) {
      const mark = logs.context.runtime.randomBytes(MARK_BYTES)
      await wrapStorageErrors(() => storage.create(metadataKey(cid, 'restored'), mark))
    }
    const before = log.state.count
    for (let count = 0; count < listing.entries; ) {
      const entries = await readPack(blocks, log)
      // Void entries come too, so that their authors can still read them back.
      await ingest(log, encodePack(entries), { source: blocks, isNeeded: () => true })
      if (log.state.missing.length > 0) await fillFrom(log, entries)
      count += entries.length
      took(entries.length)
    }
    if ((await log.locate(listing.heads)).includes(undefined))
      throw malformed(`entries of ${describe(name)} are missing`)
    const consents = new HostingConsents(manifest, storage, undefined)
    if (!(await consents.isWhole()) && (await consents.take(listing.consents))) await consents.save()
    // Restored entries may have queued a reattach of stranded ones. The log runs tasks in order, so this waits for it.
    await log.catchUp()
    await replica?.readable()
    const readable = !salt || log.permissions.holds(logs.context.identity.signer.publicKey, 'read')
    const restoring = (stored: StoredFiles): Promise<RestoredFiles> => restoreFiles(stored, log, blocks, () => took(1))
    return {
      ...(listing.fileBlocks !== undefined && { files: await withFiles(logs, log, restoring) }),
      address: addressOf(manifest),
      entries: listing.entries,
      added: log.state.count - before,
      readable,
    }
  })
}

/**
 * Merges a backup into what the peer has, checking it as it would entries from another peer. It removes no entry, and
 * brings back nothing that the peer knows to be erased. If the
 * backup is damaged it rejects, and the entries before the damage stay.
 */
export async function restore(
  peer: PlaitDB,
  source: Uint8Array | AsyncIterable<Uint8Array>,
  options?: RestoreOptions,
): Promise<Restored[]> {
  const { onProgress } = checkKnownOptions('options', options, ['onProgress'])
  const logs = new PeerLogs(peer)
  if (onProgress !== undefined) checkFunction('onProgress', onProgress)
  const blocks = new CarBlocks(withAsyncIterator(source))
  const restored: Restored[] = []
  let listings: Listing[] | undefined
  let done = 0
  try {
    listings = readRoot(await blocks.root())
    const total = listings.reduce((sum, { entries, fileBlocks = 0 }) => sum + entries + fileBlocks, 0)
    const took = (count: number): void => {
      done += count
      onProgress?.(Math.min(done, total), total)
    }
    for (const listing of listings) restored.push(await restoreStore(logs, blocks, listing, took))
    if (!(await blocks.isOver())) throw malformed('it goes on after its last store')
    return restored
  } catch (cause) {
    const isOwn = cause instanceof PlaitError
    if (isOwn && (isStorageFault(cause) || cause.code === 'UNSUPPORTED' || cause.code === 'CLOSED')) throw cause
    const where = listings
      ? `The backup cannot be read beyond byte ${blocks.offset}`
      : 'This is not a backup that can be read'
    const hasFiles = listings?.some(({ fileBlocks }) => fileBlocks)
    const kept =
      done > 0
        ? `. The ${done} ${hasFiles ? 'entries and blocks of files' : 'entries'} before that were sound, and are merged`
        : ''
    throw new PlaitError(isOwn ? cause.code : 'MALFORMED', `${where}: ${printable(messageOf(cause))}${kept}`, { cause })
  }
}
