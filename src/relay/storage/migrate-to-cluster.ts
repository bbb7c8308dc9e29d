import { existsSync } from 'node:fs'
import { join } from 'node:path'
import * as Y from 'yjs'
import { describe, PlaitError, toPlaitError } from '../../base/errors.js'
import { checkKnownOptions, checkText } from '../../base/options/arguments.js'
import { systemRuntime } from '../../base/runtime.js'
import { type CidText, cidToHash } from '../../codec/cid.js'
import type { Identity } from '../../crypto/identity/identity.js'
import { loadIdentity } from '../../crypto/identity/keystore.js'
import { addressOf } from '../../log/format/address.js'
import { loadManifest, type Manifest } from '../../log/format/manifest.js'
import { ingest } from '../../log/ingest.js'
import { Log } from '../../log/log.js'
import { PlaitDB } from '../../peer/plaitdb.js'
import type { ObjectStoreOptions } from '../../storage/objects/options.js'
import { metadataKey, type Storage, wrapStorageErrors } from '../../storage/storage.js'
import { outgoingPacksOf, prunedIn } from '../../sync/channel/packing.js'
import { openDocument } from '../../yjs/open.js'
import { forEachLog } from '../hosting/usage.js'
import { roomManifest } from '../rooms/names.js'
import { type StoreTenants, storedTenants } from '../tenants/records.js'
import { DEFAULT_DIRECTORY, openStorageBackend, type StorageBackend } from './backend.js'
import { copyFiles } from './migrate-files.js'

/** The options of `migrateRelay`. */
export interface MigrationOptions {
  /** The directory of a relay that has been stopped. The default is `./plaitdb-relay`. */
  directory?: string
  /** The URL of the cluster's database, which may be in use. */
  postgres: string
  /** The cluster's object store. If the relay has used one, it must be the same. */
  objectStore?: string | ObjectStoreOptions
}

/** What `migrateRelay` did. */
export interface Migration {
  /** The stores that are now in the cluster whole, and how many entries of them it lacked. */
  stores: number
  entries: number
  /** The cluster's id. If that is not the `formerId`, stores must grant it write access anew to be rooms. */
  id: string
  formerId: string
  /** Stores that are damaged or could not be written. What is intact of a damaged one is copied. */
  failures: { store: string; error: PlaitError }[]
}

/** Ingests the log as if it came from a peer, so that all of it is verified, and merged with what is there. */
async function copyLog(manifest: Manifest, from: Storage, to: Storage): Promise<number> {
  const open = (storage: Storage): Promise<Log> => Log.open({ storage, runtime: systemRuntime, fsync: true }, manifest)
  await wrapStorageErrors(() => to.create(manifest.cid, manifest.bytes))
  const source = await open(from)
  const target = await open(to).catch((error: unknown) => source.close().then(() => Promise.reject(error)))
  const before = target.state.count
  try {
    for (let position = 0; position < source.state.end; ) {
      // A read that meets damage quarantines it, so the second try gives what is intact.
      const { records, next } = await source.read(position).catch(() => source.read(position))
      const outgoingPacks = outgoingPacksOf(records, [{ from: position, to: next }], {
        stubbed: prunedIn(source),
        keepSignatures: true,
      })
      await Promise.all(outgoingPacks.map(({ pack }) => ingest(target, pack, { source, isNeeded: () => true })))
      position = next
    }
    if (source.damage) throw source.damage
    return target.state.count - before
  } finally {
    await Promise.all([source.close(), target.close()])
  }
}

/** A room's address holds the relay's id, so under another id its content goes into the room of the same name. */
async function copyRoom(name: string, storage: Storage, identities: Identity[]): Promise<void> {
  const peers = await Promise.all(
    identities.map((identity) => PlaitDB.createInstance({ offline: true, storage, identity })),
  )
  try {
    const [from, to] = await Promise.all(peers.map((peer) => openDocument(peer, name, { private: false })))
    Y.applyUpdate(to.doc, Y.encodeStateAsUpdate(from.doc))
    await to.flush()
  } finally {
    await Promise.all(peers.map((peer) => peer.stop()))
  }
}

async function copyNotes(from: Storage, to: Storage): Promise<void> {
  for (const name of (await from.list()).filter((listed) => !cidToHash(listed))) {
    const cid = name.slice(name.indexOf('-') + 1) as CidText
    const bytes = await from.manifest(name)
    // The cluster's own metadata wins, and a removal is not copied for a store that the cluster hosts.
    const isMoot = (await to.manifest(name)) || (name === metadataKey(cid, 'removed') && (await to.manifest(cid)))
    // The cluster may hold payloads that this relay has pruned, so it must not take over the note that they are gone.
    if (bytes && !isMoot && name !== metadataKey(cid, 'pruning')) await to.create(name, bytes)
  }
}

const tenantsIn = ({ storage, usageSource }: StorageBackend): StoreTenants =>
  usageSource?.tenants ?? storedTenants(storage, true)

async function copy(from: StorageBackend, to: StorageBackend): Promise<Migration> {
  const former = await loadIdentity(from.keystore, undefined)
  await wrapStorageErrors(async () => to.keystore.add('identity', await former.export()))
  const identity = await loadIdentity(to.keystore, undefined)
  const migration: Migration = { stores: 0, entries: 0, id: identity.id, formerId: former.id, failures: [] }
  await wrapStorageErrors(() => copyNotes(from.storage, to.storage))
  const copyStore = async (cid: CidText): Promise<void> => {
    let manifest: Manifest | undefined
    try {
      manifest = await loadManifest(from.storage, cid)
      if (!manifest) throw new PlaitError('DAMAGED', 'Its manifest is damaged')
      const isRoom = identity.id !== former.id && roomManifest(manifest.name, former).cid === cid
      const roots = isRoom ? [cid, roomManifest(manifest.name, identity).cid] : [cid]
      for (const root of roots) {
        if (!(await to.storage.manifest(metadataKey(root, 'removed')))) continue
        throw new PlaitError('NOT_HOSTED', `The cluster has removed ${root}. Readmit it first`)
      }
      const tenant = await tenantsIn(from).get(cid)
      for (const root of roots) {
        // A store that the cluster has already keeps its tenant, or its lack of one.
        const isNew = !(await to.storage.manifest(root))
        const kept = await (isNew && tenant ? tenantsIn(to).add(root, tenant) : tenantsIn(to).get(root))
        if (kept === tenant || tenant === undefined || roomManifest(manifest.name, former).cid !== cid) continue
        throw new PlaitError('NOT_HOSTED', "The cluster has a room of that name, which is not this tenant's")
      }
      const copying = manifest
      const entries = await copyLog(copying, from.storage, to.storage).finally(() =>
        copyFiles(copying, from.storage, to.storage),
      )
      if (isRoom) await copyRoom(manifest.name, to.storage, [former, identity])
      migration.stores++
      migration.entries += entries
    } catch (error) {
      const store = manifest ? addressOf(manifest) : cid
      migration.failures.push({ store, error: toPlaitError(error, 'STORAGE_FAILED', 'Cannot copy a store') })
    }
  }
  await forEachLog(from.storage, copyStore, () => false)
  return migration
}

/** Copies a single relay's stores, files, rooms and identity into a cluster. It erases nothing, and can be run again. */
export async function migrateRelay(options: MigrationOptions): Promise<Migration> {
  const {
    directory = DEFAULT_DIRECTORY,
    postgres = '',
    objectStore,
  } = checkKnownOptions('options', options, ['directory', 'postgres', 'objectStore'])
  if (!existsSync(join(checkText('directory', directory), 'logs'))) {
    throw new PlaitError('NOT_FOUND', `${describe(directory)} is not the directory of a relay`)
  }
  const from = await openStorageBackend({ directory, objectStore, isSource: true }, true)
  try {
    const to = await openStorageBackend({ postgres, objectStore }, true)
    return await copy(from, to).finally(to.close)
  } finally {
    await from.close()
  }
}
