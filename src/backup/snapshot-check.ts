import { ignore } from '../base/async/waiting.js'
import { hasCode, type PlaitError } from '../base/errors.js'
import { equalBytes } from '../codec/bytes.js'
import { encodeValue } from '../codec/value-encoder.js'
import type { Database } from '../database/database.js'
import type { DatabaseView } from '../database/view/database-view.js'
import type { Log } from '../log/log.js'
import type { PeerLogs } from '../peer/peer-logs.js'
import { classOfManifest } from '../peer/store-types.js'
import { type Cache, wrapStorageErrors } from '../storage/storage.js'
import { loadEncryption, Replica } from '../stores/replica.js'
import { Snapshots } from '../stores/snapshots/snapshots.js'
import type { Store } from '../stores/store.js'
import { SequenceView } from '../stores/views/sequence-view.js'
import type { InternalView, View } from '../stores/views/view.js'
import { ViewApplier } from '../stores/views/view-applier.js'

/**
 * `none` includes a snapshot too old to be used. `unchecked` means that no comparison was possible, as for a store type
 * that this program does not know.
 */
export type SnapshotVerdict = 'matches' | 'differs' | 'damaged' | 'none' | 'unchecked'

function sameSequences(one: SequenceView<unknown>, other: SequenceView<unknown>): boolean {
  const readers = [one, other].map((view) => view.slice(0, view.length))
  for (let at = 0; at < one.length && one.length === other.length; at++) {
    if (!equalBytes(encodeValue(readers[0](at)), encodeValue(readers[1](at)))) return false
  }
  return one.length === other.length
}

/** A view may save the same state in more than one way. */
function compare(saved: InternalView, replayed: View): SnapshotVerdict {
  if (equalBytes(saved.save?.() as Uint8Array, replayed.save?.() as Uint8Array)) return 'matches'
  const isSame =
    saved instanceof SequenceView
      ? sameSequences(saved, replayed as SequenceView<unknown>)
      : (saved.hasSameStateAs?.(replayed) ?? (saved.changesSince && saved.changesSince(replayed).length === 0))
  return isSame === undefined ? 'unchecked' : isSame ? 'matches' : 'differs'
}

async function replayTo(end: number, log: Log, applier: ViewApplier): Promise<View> {
  await applier.start()
  while (applier.position < end) {
    const { records, next } = await log.read(applier.position)
    for (const record of records) if (record.start < end) await applier.apply(record, {}, end)
    applier.position = next
    await applier.view.settle?.(applier)
  }
  return applier.view
}

/** A database keeps pages in place of a snapshot. It is known by this method, so that a program without one need not load it. */
type WithPages = Partial<Pick<Database, 'checkPages'>>

/** A store of its own, which never starts, so that nothing is announced. */
async function unstarted(logs: PeerLogs, log: Log): Promise<{ replica: Replica; store: Store & WithPages }> {
  const { manifest } = log
  const ofAccount = logs.keyringOf(log)
  const nothing = async (): Promise<void> => {}
  const encryption = manifest.salt && (await loadEncryption())
  const context = {
    ...logs.context,
    encryption,
    keyring: ofAccount,
    cache: undefined,
    networkHandle: undefined,
    report: ignore,
    closed: nothing,
    erase: nothing,
  }
  const replica = new Replica(log, context)
  const store = new (classOfManifest(manifest, undefined))({ replica, options: {} })
  replica.reader.createView = () => (store as unknown as { createView(): View }).createView()
  return { replica, store }
}

async function compareWithReplay(logs: PeerLogs, log: Log, cache: Cache | undefined): Promise<SnapshotVerdict> {
  if (log.manifest.scope && !logs.keyringOf(log)?.size) return 'unchecked'
  const { replica, store } = await unstarted(logs, log)
  const ofPages = await store.checkPages?.(false)
  if (ofPages || !cache) return ofPages ?? 'none'
  const { createView } = replica.reader
  const { keyring } = replica.membership
  const faults: PlaitError[] = []
  const saved = await new Snapshots(log, { cache, keyring, report: (error) => faults.push(error) }).restore(createView)
  if (!saved) return faults.length > 0 ? 'damaged' : 'none'
  // The snapshot was saved without keys that have come since, so a replay would rightly show more.
  if ([...saved.pending.keys()].some((id) => keyring?.has(id))) return 'unchecked'
  return compare(saved.view, await replayTo(saved.position, log, new ViewApplier(replica.reader, createView())))
}

export async function checkSnapshot(logs: PeerLogs, log: Log): Promise<SnapshotVerdict> {
  const cache = logs.cacheOf(log)
  const isAbsent = !cache || (log.manifest.scope && !(await cache.get(log.manifest.cid).catch(() => true)))
  if (isAbsent && log.manifest.type !== 'database') return 'none'
  // The same storage is read through another `Log`, so this one must not coalesce its records meanwhile.
  const stop = log.observe({ onAppend: () => void log.boundary() })
  return logs
    .withSeparateLog(log.manifest, { storage: log.storage }, (separate) => compareWithReplay(logs, separate, cache))
    .catch((error: unknown) => (hasCode(error, 'UNSUPPORTED') ? 'unchecked' : Promise.reject(error)))
    .finally(stop)
}

/** Removes a store's snapshot or pages, and has it build its view from the log if it is open. */
export async function discardSnapshot(logs: PeerLogs, log: Log, replica: Replica | undefined): Promise<void> {
  await wrapStorageErrors(async () => {
    await logs.cacheOf(log)?.del(log.manifest.cid)
    if (log.manifest.type !== 'database') return
    await (replica?.view as DatabaseView | undefined)?.discard()
    const discard = async (separate: Log): Promise<unknown> =>
      (await unstarted(logs, separate)).store.checkPages?.(true)
    await logs
      .withSeparateLog(log.manifest, { storage: log.storage }, discard)
      .catch((error: unknown) => hasCode(error, 'UNSUPPORTED') || Promise.reject(error))
  })
  replica?.rebuild()
  await replica?.readable()
}
