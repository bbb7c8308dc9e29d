// The problem: an object that no record names may be left over, or its commit may be on its way, from any relay.
// Its key holds the `after` of that commit, which succeeds only while the log ends there. So:
// 1. Once the log has passed `after`, the commit has happened or never will. An object that is then not named is an orphan,
//    however young. That covers all that was replaced, since replacing appends too.
// 2. Otherwise only its age tells, since no commit starts later than `OBJECTS.uploadMs` after its upload.
// 3. The log's end is read before the record. In the other order, the commit could fall between the two reads.
import { forEachAtOnce } from '../../base/async/read-ahead.js'
import type { Storage } from '../storage.js'
import type { S3Bucket } from './bucket.js'
import { OBJECTS } from './limits.js'
import { decodePointer, keyOf, parseKey } from './pointer.js'

/** Whether the record that ends at `end` points to this key. */
export async function isNamed(storage: Storage, log: string, end: number, key: string): Promise<boolean> {
  const [record] = await storage.read(log, { after: end - 1, upTo: end, reverse: false, maxBytes: 1 })
  const pointer = record && decodePointer(record.bytes)
  return pointer !== undefined && keyOf(log, end, pointer) === key
}

/** `summary` would count as a look by the log's watcher, who would then not hear of what is new. */
async function endOf(storage: Storage, log: string): Promise<number> {
  const last = await storage.read(log, { after: 0, upTo: Number.MAX_SAFE_INTEGER, reverse: true, maxBytes: 1 })
  return last.at(0)?.end ?? 0
}

/** Deletes the orphans in a folder, and counts them. Rule 2 takes the objects that were stored before `oldBefore`. */
export async function deleteOrphans(
  storage: Storage,
  bucket: S3Bucket,
  folder: string,
  oldBefore: number,
): Promise<number> {
  let count = 0
  for await (const page of bucket.list(folder)) {
    const ends = new Map<string, Promise<number>>()
    await forEachAtOnce(page, OBJECTS.requestsAtOnce, async ({ key, time = Number.MAX_VALUE }) => {
      const place = parseKey(key)
      if (!place) return
      const end = ends.get(place.log) ?? endOf(storage, place.log)
      ends.set(place.log, end)
      const isSettled = (await end) > place.after || time < oldBefore
      if (!isSettled || (await isNamed(storage, place.log, place.end, key))) return
      await bucket.delete(key)
      count++
    })
  }
  return count
}
