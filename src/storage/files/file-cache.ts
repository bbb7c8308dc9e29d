// Snapshots as files. Each file has the snapshot's length and then one deflate stream, which Node's thread pool
// computes.
import { randomUUID } from 'node:crypto'
import { createWriteStream } from 'node:fs'
import { mkdir, readdir, rename, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { promisify } from 'node:util'
import { createDeflateRaw, deflateRawSync, inflateRaw } from 'node:zlib'
import { ignore } from '../../base/async/waiting.js'
import { ByteReader, ByteWriter, lengthOf, plainBytes } from '../../codec/bytes.js'
import type { Cache } from '../storage.js'
import { readIfPresent, systemCode } from './files.js'

const TRIES = 8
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

/**
 * Keys are CIDs, never users' names. A snapshot is written under a name of its own, since another process may be saving
 * the same one, and is then renamed.
 */
export function fileCache(directory: string): Cache {
  let sweep: Promise<void> | undefined
  const removePartials = async (prefix: string): Promise<void> => {
    const names = await readdir(directory).catch(() => [])
    const partials = names.filter((name) => name.startsWith(prefix) && name.endsWith('.partial'))
    for (const name of partials) await rm(join(directory, name), { force: true })
  }
  const setParts = async (key: string, parts: readonly Uint8Array[], tries = TRIES): Promise<void> => {
    const partial = join(directory, `${key}.${randomUUID()}.partial`)
    // A process that is killed leaves its file behind. So each removes all such files before it makes its first.
    sweep ??= removePartials('').catch(ignore)
    await sweep
    try {
      // The parent is not made: if that is missing, it has been moved or deleted.
      await mkdir(directory, { mode: 0o700 }).catch((error) => systemCode(error) === 'EEXIST' || Promise.reject(error))
      await write(partial, parts)
      await rename(partial, join(directory, key))
    } catch (error) {
      await rm(partial, { force: true })
      // The file was swept away by another process, or deleted with its folder.
      if (systemCode(error) === 'ENOENT' && tries > 1) return setParts(key, parts, tries - 1)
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
      await removePartials(`${key}.`)
      await rm(join(directory, key), { force: true })
    },
  }
}
