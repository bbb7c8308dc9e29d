// Moves and checks whole files without a peer. Their blocks go from the root down, so that each can be checked as it comes.
import { backend } from '#crypto'
import { yielder } from '../../base/async/yielding.js'
import { malformed } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import { HASH_BYTES, type Hash, toHash } from '../../codec/cid.js'
import type { Block } from '../../storage/storage.js'
import type { BlockReader } from './block-reader.js'
import type { BlockTree } from './block-tree.js'
import type { Statement } from './statement.js'
import type { StoredFile } from './stored-file.js'
import type { StoredFiles } from './stored-files.js'

/** The hash lists from the last to the first, and then the chunks in order. */
function* fromRootDown({ chunks, blocks }: BlockTree): Generator<number> {
  for (let block = blocks - 1; block >= chunks; block--) yield block
  for (let block = 0; block < chunks; block++) yield block
}

/** Checks blocks that come from the root down. It holds the hash lists, which are an 8,000th of the file. */
class TreeChecker {
  readonly #tree: BlockTree
  readonly #root: Hash
  readonly #lists = new Map<number, Uint8Array>()

  constructor(tree: BlockTree, root: Hash) {
    this.#tree = tree
    this.#root = root
  }

  /** Gives nothing if the list with the block's hash has not been seen. */
  isIntact(block: number, bytes: Uint8Array | undefined): boolean | undefined {
    if (bytes?.length !== this.#tree.lengthOf(block)) return false
    const place = this.#tree.listOf(block)
    const list = place && this.#lists.get(place.list)
    if (place && !list) return undefined
    const hash = place && list ? toHash(list.subarray(place.offset, place.offset + HASH_BYTES)) : this.#root
    if (backend.sha256(bytes) !== hash) return false
    if (block >= this.#tree.chunks) this.#lists.set(block, bytes)
    return true
  }
}

export async function* exportBlocks({ chunks, blocks }: BlockTree, reader: BlockReader): AsyncGenerator<Uint8Array> {
  for (let block = blocks - 1; block >= chunks; block--) yield* reader.blocks(block, block + 1)
  yield* reader.blocks(0, chunks)
}

/** Stores a listed file from what `exportBlocks` gave. If `next` fails or gives a wrong block, nothing of it stays. */
export async function importBlocks(
  files: StoredFiles,
  { tree, header }: StoredFile,
  statement: Statement,
  next: () => Promise<Uint8Array>,
  duty: 'unsent' | 'none',
): Promise<void> {
  const checker = new TreeChecker(tree, header.root)
  await files.add(async (log) => {
    const batch: Block[] = []
    for (const block of fromRootDown(tree)) {
      if (batch.length >= FILES.askedBlocks) await log.append(batch.splice(0), false)
      const bytes = await next()
      if (!checker.isIntact(block, bytes)) throw malformed('a block is not the one that its file has')
      batch.push({ block, bytes })
    }
    await log.append(batch, true)
    return { statement, bytes: tree.storedBytes }
  }, duty)
}

/** The blocks that should be stored here, and are lost or wrong. It changes nothing. */
export async function damagedBlocks(file: StoredFile, shouldBeWhole: boolean, checked: () => void): Promise<number[]> {
  const checker = new TreeChecker(file.tree, file.header.root)
  const pace = yielder()
  const damaged: number[] = []
  for (const block of fromRootDown(file.tree)) {
    if (!shouldBeWhole && !file.has(block)) continue
    const bytes = await file.readUnchecked(block)
    if (checker.isIntact(block, bytes) === false) damaged.push(block)
    checked()
    await pace(bytes?.length ?? 1)
  }
  return damaged
}
