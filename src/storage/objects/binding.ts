// The problem: a database and a bucket are named apart, so either may be the wrong one. So a database takes a random id
// when it first meets a bucket, and keeps all its objects under that id, beside a marker.
// 1. The marker is stored before the id. So a bucket without it is the wrong one, and what it lacks is not lost.
// 2. Another database has another id, or none. It never lists or deletes these objects.
import { ignore } from '../../base/async/waiting.js'
import { PlaitError } from '../../base/errors.js'
import type { Runtime } from '../../base/runtime.js'
import { type Binary, binaryToHex, equalBytes, toBinary } from '../../codec/bytes.js'
import { encodeText } from '../../codec/utf8.js'
import { type Storage, wrapStorageErrors } from '../storage.js'
import type { S3Bucket } from './bucket.js'
import { ID_BYTES } from './pointer.js'

/** It has no manifest, so it is never listed, and a migration does not copy it. */
const LOG = 'object-store'

const markerKey = (database: Binary): string => `${binaryToHex(database)}/marker`
const markerOf = (database: Binary): Uint8Array => encodeText(`PlaitDB ${binaryToHex(database)}\n`)

/** Gives nothing if the storage has never been used with an object store. */
export async function databaseIdOf(storage: Storage): Promise<Binary | undefined> {
  const [record] = await wrapStorageErrors(() => storage.read(LOG, { after: 0, upTo: 1, reverse: false, maxBytes: 1 }))
  return record && toBinary(record.bytes)
}

export async function checkMarker(bucket: S3Bucket, database: Binary): Promise<void> {
  const wanted = markerOf(database)
  const found = await bucket.get(markerKey(database), wanted.length)
  if (found && equalBytes(found, wanted)) return
  const message = `${bucket.name} is not the object store of this database, since it lacks ${markerKey(database)}`
  throw new PlaitError('STORAGE_FAILED', `${message}. Check the endpoint, the bucket and the prefix`)
}

/** Gives the database's id. Of relays that start together, one chooses it. */
export async function bind(storage: Storage, bucket: S3Bucket, runtime: Runtime): Promise<Binary> {
  const known = await databaseIdOf(storage)
  if (known) return checkMarker(bucket, known).then(() => known)
  const bytes = runtime.randomBytes(ID_BYTES)
  const id = toBinary(bytes)
  // Binding is for good, so credentials that could never remove anything are found out first.
  await bucket.delete(markerKey(id))
  await bucket.list(markerKey(id)).next()
  await bucket.put(markerKey(id), markerOf(id))
  await checkMarker(bucket, id)
  const commit = { after: 0, records: [{ end: 1, bytes }], index: [], state: undefined, fsync: true }
  if (await wrapStorageErrors(() => storage.append(LOG, commit))) return id
  await bucket.delete(markerKey(id)).catch(ignore)
  const chosen = await databaseIdOf(storage)
  if (!chosen) throw new PlaitError('STORAGE_FAILED', 'Storage refuses to note its object store')
  return checkMarker(bucket, chosen).then(() => chosen)
}
