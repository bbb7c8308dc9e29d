import { hasCode, type PlaitError } from '../base/errors.js'
import { FILES } from '../base/file-limits.js'
import { BlockReader } from '../log/files/block-reader.js'
import type { StoredFile } from '../log/files/stored-file.js'
import type { FileCache } from '../peer/background/file-cache.js'
import type { OpenFiles } from '../peer/background/open-files.js'
import { cipherOf } from './chunk-cipher.js'
import type { Download } from './download.js'
import { type CheckedRef, forged } from './reference.js'
import type { OnProgress } from './types.js'

export interface Read {
  files: OpenFiles
  cache: FileCache
  download: Download
  ref: CheckedRef
  start: number
  end: number
  onProgress: OnProgress | undefined
}

/** Stores what a read fetches, if the cache could hold it. The read itself needs no room, so it goes on without. */
function saverFor(
  file: StoredFile,
  { files, cache }: Read,
  bytes: number,
): (block: number, bytes: Uint8Array) => Promise<void> {
  let isSaving = bytes <= cache.limitBytes
  file.expectedBytes = bytes
  const failed = (error: PlaitError): void => {
    if (!hasCode(error, 'STORAGE_FAILED')) throw error
    if (isSaving) files.stored.context.report(error)
    isSaving = false
  }
  return async (block, content) => (isSaving ? file.save(block, content).catch(failed) : undefined)
}

/** The bytes from `start` to `end`, in pieces of at most a chunk. Each is checked before it is given out. */
export async function* readFile(read: Read): AsyncGenerator<Uint8Array> {
  const { download, cache, ref, start, end, onProgress } = read
  const file = await download.open()
  if (file.header.size !== ref.size) throw forged('size')
  // An empty file's one chunk is read too, so that it shows whether the key is right.
  if (start === end && ref.size > 0) return
  const from = Math.floor(start / FILES.chunkBytes)
  const to = Math.max(from + 1, Math.ceil(end / FILES.chunkBytes))
  const save = saverFor(file, read, file.tree.storedBytesIn([{ from, to }]))
  const reader = new BlockReader(file, { fetch: (wanted) => download.fetch(wanted), save, stop: () => download.stop() })
  const cipher = ref.key && (await cipherOf(ref.key))
  let chunk = from
  try {
    cache.used(ref.id)
    for await (const block of reader.blocks(from, to)) {
      await download.unlessEnded(async () => cache.used(ref.id))
      const offset = chunk * FILES.chunkBytes
      // The caller may change what it is given, and a storage in memory would give the same bytes again.
      const plain = cipher ? await cipher.decrypt(chunk, block) : block.slice()
      chunk++
      onProgress?.(Math.min(end, offset + plain.length) - start, end - start)
      if (plain.length > 0) yield plain.subarray(Math.max(0, start - offset), end - offset)
    }
  } finally {
    await file
      .settle()
      .catch((error: PlaitError) => hasCode(error, 'CLOSED') || read.files.stored.context.report(error))
    await cache.trim()
  }
}
