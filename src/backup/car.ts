import * as writer from '@ipld/car/buffer-writer'
import { asyncIterableReader, bytesReader, readBlockHead, readHeader } from '@ipld/car/decoder'
import type { CID } from 'multiformats/cid'
import { backend } from '#crypto'
import { malformed } from '../base/errors.js'
import { TRANSFER } from '../base/limits.js'
import { invalidArgument } from '../base/options/arguments.js'
import { toBinary } from '../codec/bytes.js'
import type { Block } from './blocks.js'

/** Blocks as they follow each other in a CAR file. With `root`, the file's header comes first. */
export function encodeBlocks(blocks: readonly Block[], root?: CID): Uint8Array {
  const roots = root ? [root] : []
  const headerSize = writer.headerLength({ roots })
  const size = blocks.reduce((total, block) => total + writer.blockLength(block), headerSize)
  const car = writer.createWriter(new ArrayBuffer(size), { roots, headerSize })
  for (const block of blocks) car.write(block)
  return car.close().subarray(root ? 0 : headerSize)
}

/** Gives the blocks of a CAR file in turn, each checked against its CID. */
export class CarBlocks {
  readonly #reader: ReturnType<typeof bytesReader>

  constructor(source: Uint8Array | AsyncIterable<Uint8Array>) {
    if (!(source instanceof Uint8Array) && !source?.[Symbol.asyncIterator]) {
      throw invalidArgument('The backup', 'bytes, or a stream of them', source)
    }
    const reader = source instanceof Uint8Array ? bytesReader(source) : asyncIterableReader(source)
    // Without a bound, a damaged length would make the reader buffer the rest of the file.
    const exactly: typeof reader.exactly = async (length, seek) => {
      if (length < 0 || length > TRANSFER.blockBytes) throw malformed(`a block is said to have ${length} bytes`)
      return reader.exactly(length, seek)
    }
    this.#reader = Object.create(reader, { exactly: { value: exactly } })
  }

  get offset(): number {
    return this.#reader.pos
  }

  async root(): Promise<Block> {
    const header = await readHeader(this.#reader, 1).catch((error: { code?: unknown }) => {
      throw typeof error.code === 'string' && error.code !== 'MALFORMED'
        ? error
        : malformed('it is not a CAR file of version 1')
    })
    const block = await this.next()
    if (header.roots.length === 1 && block.cid.equals(header.roots[0])) return block
    throw malformed('it is a CAR file that does not begin with its root, so PlaitDB did not write it')
  }

  async isOver(): Promise<boolean> {
    return (await this.#reader.upTo(1)).length === 0
  }

  async next(): Promise<Block> {
    if (await this.isOver()) throw malformed('it ends too early')
    const { cid, blockLength } = await readBlockHead(this.#reader)
    const bytes = await this.#reader.exactly(blockLength, true)
    if (backend.sha256(bytes) !== toBinary(cid.multihash.digest))
      throw malformed(`the block ${cid} does not match its CID`)
    return { cid, bytes }
  }
}
