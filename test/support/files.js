import { createCipheriv, createHash } from 'node:crypto'
import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { FILES } from '../../src/base/file-limits.ts'
import { filesOf } from '../../src/files/index.ts'
import { MemoryStorage } from '../../src/index.ts'
import { SEED } from './random.js'
import { startPeer } from './world.js'

export const CHUNK = FILES.chunkBytes

/** Bytes that do not compress, and that follow from the seed and `variant`. */
export function noise(size, variant = 0) {
  const key = createHash('sha256').update(`${SEED} ${variant}`).digest()
  return new Uint8Array(createCipheriv('aes-256-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(size)))
}

export const digest = (bytes) => createHash('sha256').update(bytes).digest('hex')

/** Of a Blob or a stream, or the promise of one. */
export const digestOf = async (source) => digest(new Uint8Array(await new Response(await source).arrayBuffer()))

export function sizeOnDisk(path) {
  const sizes = readdirSync(path, { recursive: true }).map((name) =>
    statSync(join(path, name), { throwIfNoEntry: false }),
  )
  return sizes.reduce((total, stats) => total + (stats?.isFile() ? stats.size : 0), 0)
}

/** Memory storage that shows the blocks of files that it holds, and can run out of room or damage one. */
export class BlockStorage extends MemoryStorage {
  /** The records of each file's log. */
  blocks = new Map()
  /** All that was ever stored. */
  written = []
  roomBytes = Infinity

  get fileBytes() {
    return [...this.blocks.values()].flat().reduce((total, { length }) => total + length, 0)
  }

  async append(log, commit) {
    const records = commit.records.map(({ bytes }) => bytes)
    if (records.reduce((total, { length }) => total + length, this.fileBytes) > this.roomBytes)
      throw new Error('ENOSPC: no space left on device')
    if (!(await super.append(log, commit))) return false
    this.written.push(...records)
    if (log.startsWith('file-')) this.blocks.set(log, [...(this.blocks.get(log) ?? []), ...records])
    return true
  }

  async drop(log) {
    this.blocks.delete(log)
    return super.drop(log)
  }

  /** Changes a byte of one full chunk of the newest file. */
  damage(nth = 0) {
    ;[...this.blocks.values()].at(-1).filter(({ length }) => length >= CHUNK)[nth][7] ^= 1
  }
}

/** A peer with one store open: a new one, or the one at `address`. */
export async function device({ address, store: options, ...peerOptions } = {}) {
  const storage = peerOptions.directory ? undefined : (peerOptions.storage ?? new BlockStorage())
  const peer = await startPeer({ ...peerOptions, storage })
  const store = await peer.keyvalue(address ?? 'site', options)
  return { peer, store, storage, address: store.address, files: filesOf(store) }
}
