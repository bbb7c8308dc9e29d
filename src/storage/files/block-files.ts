// The problem: SQLite writes each byte twice and flushes as it goes, frees pages slowly, and is copied whole to be salvaged.
// So the large blocks of files are plain files. Each has a fixed place in a segment, so they can come in any order, and two
// processes that fetch one block write the same bytes to the same place. As with SQLite, only flushes leave the event loop:
// handing a block to a thread and back takes longer than copying it.
import { closeSync, constants, fdatasync, openSync, readSync, writeSync } from 'node:fs'
import { readdir, rm } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { yielder } from '../../base/async/yielding.js'
import { setBounded } from '../../base/containers/maps-and-lists.js'
import { FILES } from '../../base/file-limits.js'
import { TAG_BYTES } from '../../crypto/backend.js'
import type { Block, BlockStore } from '../storage.js'
import { flushDirectory, makePrivateDirectory, systemCode } from './files.js'

/** Few enough that a segment with one block in it wastes little where files cannot have holes. */
const BLOCKS_PER_SEGMENT = 16
const NAMES_REMEMBERED = 1024
const PLACE_BYTES = FILES.chunkBytes + TAG_BYTES

const segmentOf = (block: number): number => Math.floor(block / BLOCKS_PER_SEGMENT)
const offsetOf = (block: number): number => (block % BLOCKS_PER_SEGMENT) * PLACE_BYTES

function unlessMissing(error: unknown): undefined {
  if (systemCode(error) !== 'ENOENT') throw error
}

/** Unlike `Promise.all`, it leaves nothing running when it rejects. */
async function allDone(work: readonly Promise<unknown>[]): Promise<void> {
  await Promise.allSettled(work)
  await Promise.all(work)
}

function openIfPresent(path: string, flags: number): number | undefined {
  try {
    return openSync(path, flags)
  } catch (error) {
    return unlessMissing(error)
  }
}

function writeAll(descriptor: number, { block, bytes }: Block): void {
  // A disk that is nearly full takes a part, and fails only at the next write.
  for (let done = 0; done < bytes.length; ) {
    done += writeSync(descriptor, bytes, done, bytes.length - done, offsetOf(block) + done)
  }
}

/** A log's name ends in random digits, which spread its segments over 256 folders. */
export function blockFiles(directory: string): BlockStore {
  /** The segments and folders whose names are known to be on disk. */
  const named = new Map<string, undefined>()
  const pace = yielder()
  const folderOf = (log: string): string => join(directory, log.slice(-2))
  const pathOf = (log: string, segment: number): string => join(folderOf(log), `${log}.${segment}`)

  /** Whoever made a file or folder may have been killed before flushing its name, so each is flushed on first use. */
  async function flushName(path: string): Promise<void> {
    if (named.has(path)) return
    await flushDirectory(dirname(path))
    setBounded(named, path, undefined, NAMES_REMEMBERED)
  }

  async function writeSegment(path: string, blocks: readonly Block[], fsync: boolean): Promise<void> {
    const existing = openIfPresent(path, constants.O_WRONLY)
    if (existing === undefined) {
      named.delete(path)
      await makePrivateDirectory(dirname(path))
    }
    const descriptor = existing ?? openSync(path, constants.O_WRONLY | constants.O_CREAT, 0o600)
    try {
      for (const block of blocks) writeAll(descriptor, block)
      if (fsync) await allDone([promisify(fdatasync)(descriptor), ...[path, dirname(path), directory].map(flushName)])
    } finally {
      closeSync(descriptor)
    }
  }

  return {
    async write(log, blocks, fsync) {
      const within = (segment: number): Block[] => blocks.filter(({ block }) => segmentOf(block) === segment)
      const segments = new Set(blocks.map(({ block }) => segmentOf(block)))
      await allDone(Array.from(segments, (segment) => writeSegment(pathOf(log, segment), within(segment), fsync)))
    },
    async read(log, block, length) {
      await pace(length)
      const descriptor = openIfPresent(pathOf(log, segmentOf(block)), constants.O_RDONLY)
      if (descriptor === undefined) return undefined
      try {
        const bytes = new Uint8Array(Buffer.allocUnsafeSlow(length).buffer)
        return readSync(descriptor, bytes, 0, length, offsetOf(block)) === length ? bytes : undefined
      } finally {
        closeSync(descriptor)
      }
    },
    async drop(log) {
      const names = (await readdir(folderOf(log)).catch(unlessMissing)) ?? []
      for (const name of names) if (name.startsWith(`${log}.`)) await rm(join(folderOf(log), name), { force: true })
    },
  }
}
