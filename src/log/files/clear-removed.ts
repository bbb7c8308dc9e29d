import { LOCAL } from '../../base/limits.js'
import { type CidText, cidToHash, type Hash } from '../../codec/cid.js'
import { metadataKey, type Storage, type StoredRecord, wrapStorageErrors } from '../../storage/storage.js'
import { blockLogName, dropBlockLog } from './block-log.js'
import { decodeNote, encodeNote } from './list-rows.js'

async function* pagesOf(storage: Storage, list: string, upTo: number): AsyncGenerator<StoredRecord[]> {
  for (let after = 0; after < upTo; ) {
    const page = await storage.read(list, { after, upTo, reverse: false, maxBytes: LOCAL.readBytes })
    yield page
    after = page.at(-1)?.end ?? upTo
  }
}

/**
 * The statement that added a file holds its name, and in a private store its key. This puts a note without any effect in the
 * place of each such statement whose file has been removed. It also drops the blocks of such files, where that has failed before.
 */
export function clearRemovedFiles(storage: Storage, cid: CidText): Promise<void> {
  const [list, store] = [metadataKey(cid, 'files'), cidToHash(cid) as Hash]
  const nothing = encodeNote({ id: store, copy: undefined, duty: 'none' })
  const noteIn = ({ bytes }: StoredRecord): ReturnType<typeof decodeNote> | undefined => {
    try {
      return decodeNote(store, bytes)
    } catch {
      return undefined
    }
  }
  const replace = async (records: StoredRecord[], after: number): Promise<void> => {
    const { end, state } = await storage.summary(list)
    const commit = { after: end, records: [{ end: end + 1, bytes: nothing }], index: [], state, fsync: false }
    if ((await storage.replace?.(list, commit, { after, records })) === false) await replace(records, after)
  }
  return wrapStorageErrors(async () => {
    const { end } = await storage.summary(list)
    const removed = new Set<Hash>()
    const discarded = new Set<Hash>()
    for await (const page of pagesOf(storage, list, end)) {
      for (const note of page.flatMap((record) => noteIn(record) ?? [])) {
        if ('claim' in note) {
          if (note.claim.kind !== 'addition') removed.add(note.id)
        } else if (note.duty === 'discarded') discarded.add(note.id)
        else discarded.delete(note.id)
      }
    }
    for (const slot of discarded) await dropBlockLog(storage, blockLogName(cid, slot))
    const isStale = (note: ReturnType<typeof noteIn>): boolean =>
      note !== undefined && 'claim' in note && note.claim.kind === 'addition' && removed.has(note.id)
    for await (const page of removed.size > 0 ? pagesOf(storage, list, end) : []) {
      const records = page.map((record) => (isStale(noteIn(record)) ? { end: record.end, bytes: nothing } : record))
      if (records.some((record, at) => record !== page[at])) await replace(records, page[0].end - 1)
    }
  })
}
