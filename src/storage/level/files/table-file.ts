// A LevelDB table is its data blocks, a filter block, a block that points to that, an index of the data blocks, and a
// footer that points to the last two. Each block is followed by a byte that says whether it is compressed, and a checksum.
import snappy from 'snappyjs'
import { malformed } from '../../../base/errors.js'
import { ByteReader, concatBytes, NO_BYTES, plainBytes } from '../../../codec/bytes.js'
import { crcOf, isStoredAt } from './checksum.js'

export const TRAILER_BYTES = 5
const FOOTER_BYTES = 48
const MAGIC = Buffer.from('57fb808b247547db', 'hex')
const SNAPPY = 1
/** A stored key ends with a byte that tells a value from a deletion, and a sequence number. */
const TAG_BYTES = 8

/** One write to a key. Of those to the same key, the one with the highest sequence number counts. */
export interface Write {
  key: Uint8Array
  sequence: number
  /** Unset for a deletion. */
  value: Uint8Array | undefined
}

interface Handle {
  offset: number
  size: number
}

export interface DataBlock extends Handle {
  /** No key in the block starts with a higher byte. */
  highestByte: number
}

const readHandle = (reader: ByteReader): Handle => ({ offset: reader.varint(), size: reader.varint() })

const isIntact = (file: Buffer, { offset, size }: Handle): boolean =>
  offset + size + TRAILER_BYTES <= file.length &&
  isStoredAt(file, offset + size + 1, crcOf(file.subarray(offset, offset + size + 1)))

/** Each key is stored as what it adds to the one before. The block ends with a list of shortcuts, and their number. */
function pairsIn(file: Buffer, handle: Handle): [key: Uint8Array, value: Uint8Array][] {
  if (!isIntact(file, handle)) throw malformed('a block fails its checksum')
  const stored = file.subarray(handle.offset, handle.offset + handle.size)
  const block = file[handle.offset + handle.size] === SNAPPY ? snappy.uncompress(stored) : stored
  const end = block.length - 4 * (1 + block.readUInt32LE(block.length - 4))
  if (end < 0) throw malformed('a block has too many shortcuts')
  const pairs: [Uint8Array, Uint8Array][] = []
  let key = NO_BYTES
  for (const reader = new ByteReader(plainBytes(block.subarray(0, end))); reader.remaining > 0; ) {
    const [shared, added, valueBytes] = [reader.varint(), reader.varint(), reader.varint()]
    key = concatBytes([key.subarray(0, shared), reader.bytes(added)])
    pairs.push([key, reader.bytes(valueBytes)])
  }
  return pairs
}

export const littleEndian = (bytes: Uint8Array): number => bytes.reduceRight((total, byte) => total * 256 + byte, 0)

/** Throws for a block that is damaged, or is no data block. */
export function writesIn(file: Buffer, handle: Handle): Write[] {
  return pairsIn(file, handle).map(([stored, value]) => {
    const tag = stored.length - TAG_BYTES
    if (tag < 1 || stored[tag] > 1) throw malformed('a key has no tag')
    const sequence = littleEndian(stored.subarray(tag + 1))
    return { key: stored.subarray(0, tag), sequence, value: stored[tag] === 1 ? value : undefined }
  })
}

export function attempt<T>(read: () => T): T | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}

/** The data blocks that are intact, and whether all of the table is. */
export function checkTable(file: Buffer): { blocks: DataBlock[]; isWhole: boolean } {
  const footer = new ByteReader(file.subarray(-FOOTER_BYTES))
  const [filters, index] = [0, 1].map(() =>
    attempt(() =>
      pairsIn(file, readHandle(footer)).map(([key, value]) => ({
        ...readHandle(new ByteReader(value)),
        highestByte: key[0],
      })),
    ),
  )
  if (!filters || !index || !file.subarray(-MAGIC.length).equals(MAGIC)) return { blocks: scan(file), isWhole: false }
  const blocks = index.filter((block) => isIntact(file, block))
  return { blocks, isWhole: blocks.length === index.length && filters.every((block) => isIntact(file, block)) }
}

/** Without the index, a block ends where the checksum of all since its start follows. That works up to the first fault. */
function scan(file: Buffer): DataBlock[] {
  const blocks: DataBlock[] = []
  for (let [offset, summed, crc, at] = [0, 0, 0, 0]; at + TRAILER_BYTES <= file.length; at++) {
    if (file[at] > SNAPPY) continue
    crc = crcOf(file.subarray(summed, at + 1), crc)
    summed = at + 1
    if (!isStoredAt(file, at + 1, crc)) continue
    const handle = { offset, size: at - offset }
    const last = attempt(() => writesIn(file, handle))?.at(-1)
    if (!last) break
    blocks.push({ ...handle, highestByte: last.key[0] })
    at += TRAILER_BYTES - 1
    ;[offset, summed, crc] = [at + 1, at + 1, 0]
  }
  return blocks
}
