// A file is stored and sent as blocks. The first ones are its chunks. Each level above them holds hash lists, with the
// hashes of the level below, up to a single block whose hash is the root. Blocks are numbered level by level.
//
// Example: 600 kB are the chunks 0, 1 and 2, and block 3 lists their hashes. 100 kB are one chunk, and no list.
import { clipped, type Range, sizeOf } from '../../base/containers/ranges.js'
import { FILES } from '../../base/file-limits.js'
import { HASH_BYTES } from '../../codec/cid.js'
import { TAG_BYTES } from '../../crypto/backend.js'

/** The shape of one file's blocks, which follows from its size. */
export class BlockTree {
  readonly size: number
  /** An empty file has one chunk. */
  readonly chunks: number
  readonly blocks: number
  readonly #levels: Range[] = []
  readonly #tagBytes: number

  constructor(size: number, isEncrypted: boolean) {
    this.size = size
    this.chunks = Math.max(1, Math.ceil(size / FILES.chunkBytes))
    this.#tagBytes = isEncrypted ? TAG_BYTES : 0
    let from = 0
    for (let count = this.chunks; ; count = Math.ceil(count / FILES.hashesPerList)) {
      this.#levels.push({ from, to: from + count })
      from += count
      if (count === 1) break
    }
    this.blocks = from
  }

  /** The bytes of all blocks. */
  get storedBytes(): number {
    return this.storedBytesIn([{ from: 0, to: this.blocks }])
  }

  /** The hash list that has a block's hash, and where. The last block has none. */
  listOf(block: number): { list: number; offset: number } | undefined {
    const level = this.#levels.findIndex(({ to }) => block < to)
    const above = this.#levels[level + 1]
    const index = block - this.#levels[level].from
    const offset = (index % FILES.hashesPerList) * HASH_BYTES
    return above && { list: above.from + Math.floor(index / FILES.hashesPerList), offset }
  }

  lengthOf(block: number): number {
    return this.storedBytesIn([{ from: block, to: block + 1 }])
  }

  storedBytesIn(blocks: readonly Range[]): number {
    let bytes = this.contentBytesIn(blocks) + sizeOf(blocks, this.chunks) * this.#tagBytes
    for (let level = 1; level < this.#levels.length; level++) {
      const below = this.#levels[level - 1]
      bytes += this.#filled(blocks, this.#levels[level], FILES.hashesPerList, below.to - below.from) * HASH_BYTES
    }
    return bytes
  }

  /** How much of the file's own bytes these blocks hold. */
  contentBytesIn(blocks: readonly Range[]): number {
    return this.#filled(blocks, this.#levels[0], FILES.chunkBytes, this.size)
  }

  /** A level shares `total` units out, `each` to a block and the rest to its last. Gives the share of these blocks. */
  #filled(blocks: readonly Range[], level: Range, each: number, total: number): number {
    const before = (block: number): number => Math.min((block - level.from) * each, total)
    return clipped(blocks, level.from, level.to).reduce((sum, { from, to }) => sum + before(to) - before(from), 0)
  }
}
