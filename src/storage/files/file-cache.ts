// Snapshots as files. Each file has the snapshot's length and then one deflate stream, which Node's thread pool
// computes.
import { createWriteStream } from 'node:fs'
import { rename, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { promisify } from 'node:util'
import { createDeflateRaw, deflateRawSync, inflateRaw } from 'node:zlib'
import { ByteReader, ByteWriter, lengthOf, plainBytes } from '../../codec/bytes.js'
import type { Cache } from '../storage.js'
import { makePrivateDirectory, readIfPresent } from './files.js'

const SAMPLE_BYTES = 8192
const CHUNK_BYTES = 64 * 1024
/** Deflate's highest ratio. It bounds the stated length, so that a damaged one cannot allocate unlimited memory. */
const MOST_SHRINKING = 1032

/** Whether a sample compresses. An encrypted snapshot does not, so compressing it would waste time. */
function shrinks(parts: readonly Uint8Array[]): boolean {
  const sample = parts[parts.length >> 1].subarray(0, SAMPLE_BYTES)
  return deflateRawSync(sample, { level: 1 }).length < sample.length
}

async function write(path: string, parts: readonly Uint8Array[]): Promise<void> {
  const file = createWriteStream(path, { mode: 0o600 })
  file.write(new ByteWriter().varint(lengthOf(parts)).view())
  await pipeline(parts, createDeflateRaw({ level: Number(shrinks(parts)), chunkSize: CHUNK_BYTES }), file)
}

/** The chunk size has room for the whole output, so zlib need not join chunks. */
async function inflated(file: Uint8Array): Promise<Uint8Array> {
  const reader = new ByteReader(file)
  const length = reader.bounded('its length', file.length * MOST_SHRINKING)
  const options = { chunkSize: Math.min(length + 64, 2 ** 30), maxOutputLength: length + 1 }
  return plainBytes(await promisify(inflateRaw)(reader.rest(), options))
}

/** Keys are CIDs, never users' names. */
export function fileCache(directory: string): Cache {
  const setParts = async (key: string, parts: readonly Uint8Array[]): Promise<void> => {
    const partial = join(directory, `${key}.partial`)
    await makePrivateDirectory(directory)
    try {
      await write(partial, parts)
      await rename(partial, join(directory, key))
    } catch (error) {
      await rm(partial, { force: true })
      throw error
    }
  }
  return {
    async get(key) {
      const file = await readIfPresent(join(directory, key))
      return file && inflated(plainBytes(file))
    },
    set: (key, value) => setParts(key, [value]),
    setParts,
    async del(key) {
      for (const name of [key, `${key}.partial`]) await rm(join(directory, name), { force: true })
    },
  }
}
