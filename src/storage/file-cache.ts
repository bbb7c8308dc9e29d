// Snapshots as files. They are deflated in blocks, which other threads work on.
import { open, rename, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { deflateRaw, inflateRaw } from 'node:zlib'
import { chunks } from '../base/collections.js'
import { malformed } from '../base/errors.js'
import { LEVEL } from '../base/limits.js'
import { ByteReader, ByteWriter, plainBytes } from '../codec/bytes.js'
import { makePrivateDirectory, readIfPresent } from './files.js'
import type { Cache } from './storage.js'

const BLOCK_BYTES = LEVEL.deflatedBytes
/** With room for a whole block, each crosses to its thread once. */
const OPTIONS = { level: 1, chunkSize: BLOCK_BYTES + 1024 }
const BLOCKS_AT_ONCE = 16
const [deflate, inflate] = [promisify(deflateRaw), promisify(inflateRaw)]

/** The length, and then the blocks. One that has its full size is stored as it is. */
async function* deflated(value: Uint8Array): AsyncGenerator<Uint8Array> {
  yield new ByteWriter().varint(value.length).view()
  // What is encrypted does not shrink.
  let shrinks = true
  for (let start = 0; start < value.length; start += BLOCK_BYTES) {
    const block = value.subarray(start, start + BLOCK_BYTES)
    const smaller: Uint8Array = shrinks ? await deflate(block, OPTIONS) : block
    shrinks = smaller.length < block.length * 0.95
    yield new ByteWriter().block(shrinks ? smaller : block).view()
  }
}

async function inflated(file: Uint8Array): Promise<Uint8Array> {
  const reader = new ByteReader(file)
  const length = reader.varint()
  const blocks: [start: number, bytes: Uint8Array][] = []
  while (reader.remaining > 0) blocks.push([blocks.length * BLOCK_BYTES, reader.block('a block', BLOCK_BYTES)])
  if (blocks.length !== Math.ceil(length / BLOCK_BYTES)) throw malformed('its length is wrong')
  const value = new Uint8Array(length)
  const place = async ([start, block]: [number, Uint8Array]): Promise<void> => {
    const isWhole = block.length === Math.min(BLOCK_BYTES, length - start)
    value.set(isWhole ? block : await inflate(block, { ...OPTIONS, maxOutputLength: BLOCK_BYTES }), start)
  }
  for (const some of chunks(blocks, BLOCKS_AT_ONCE)) await Promise.all(some.map(place))
  return value
}

/** Keys are CIDs, never users' names. */
export function fileCache(directory: string): Cache {
  return {
    async get(key) {
      const file = await readIfPresent(join(directory, key))
      return file && inflated(plainBytes(file))
    },
    async set(key, value) {
      const partial = join(directory, `${key}.partial`)
      await makePrivateDirectory(directory)
      try {
        const file = await open(partial, 'w', 0o600)
        try {
          for await (const piece of deflated(value)) await file.writeFile(piece)
        } finally {
          await file.close()
        }
        await rename(partial, join(directory, key))
      } catch (error) {
        await rm(partial, { force: true })
        throw error
      }
    },
    async del(key) {
      for (const name of [key, `${key}.partial`]) await rm(join(directory, name), { force: true })
    },
  }
}
