import { backend } from '#crypto'
import { BatchQueue } from '../../base/async/batch-queue.js'
import { covers, type Range } from '../../base/containers/ranges.js'
import { PlaitError } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import { binaryToHex, lengthOf } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import type { Block } from '../../storage/storage.js'
import type { Manifest } from '../format/manifest.js'
import type { BlockLog } from './block-log.js'
import { BlockTree } from './block-tree.js'
import { type Copy, isListed } from './list-rows.js'
import type { FileHeader } from './statement.js'
import type { StoredFiles } from './stored-files.js'

interface SaveJob extends Block {
  resolve(): void
  reject(error: unknown): void
}

export const removedError = (id: Hash): PlaitError =>
  new PlaitError('NOT_FOUND', `The file ${binaryToHex(id)} has been removed`)

/** One read or fetch of a listed file, with the blocks that are stored here. Call `settle` when it has saved any. */
export class StoredFile {
  readonly id: Hash
  readonly header: FileHeader
  readonly tree: BlockTree
  /** The most that this fetch will still save. No more than that is reserved. */
  expectedBytes = Infinity
  /** The last damage that `read` has met. */
  damage: PlaitError | undefined
  readonly #files: StoredFiles
  readonly #saves = new BatchQueue<SaveJob>(() => this.#saveNext())
  #blocks: BlockLog | undefined
  #hasWritten = false

  private constructor(files: StoredFiles, id: Hash, header: FileHeader, isEncrypted: boolean) {
    this.#files = files
    this.id = id
    this.header = header
    this.tree = new BlockTree(header.size, isEncrypted)
  }

  /** Gives nothing for a file that is unknown or removed. */
  static async open(files: StoredFiles, { salt }: Manifest, id: Hash): Promise<StoredFile | undefined> {
    const claim = (await files.list.statementOf(id))?.claim
    if (claim?.kind !== 'addition') return undefined
    const file = new StoredFile(files, id, claim.header, salt !== undefined)
    const { copy } = await files.list.rowOf(id)
    file.#blocks = copy && (await files.blocksIn(copy.slot).load())
    return file
  }

  get held(): Range[] {
    return this.#blocks?.held ?? []
  }

  get isWhole(): boolean {
    return covers(this.held, 0, this.tree.blocks)
  }

  has(block: number): boolean {
    return this.#blocks?.has(block) ?? false
  }

  /** Gives a stored block if it has this hash. One that is lost or damaged is reported, and no longer counts as held. */
  async read(block: number, hash: Hash): Promise<Uint8Array | undefined> {
    const blocks = this.#blocks
    if (!blocks?.has(block)) return undefined
    const bytes = await this.readUnchecked(block)
    if (bytes?.length === this.tree.lengthOf(block) && backend.sha256(bytes) === hash) return bytes
    // It is no damage if the file was evicted or removed meanwhile.
    await this.#saves.alone(() => blocks.load())
    if (!blocks.has(block)) return undefined
    const message = `Block ${block} of the file ${binaryToHex(this.id)} is damaged on this device`
    this.damage = new PlaitError('DAMAGED', message)
    this.#files.context.report(this.damage)
    await this.forget([block])
    return undefined
  }

  async readUnchecked(block: number): Promise<Uint8Array | undefined> {
    return this.#blocks?.read(block, this.tree.lengthOf(block))
  }

  /** Notes that blocks are lost or damaged, so that they can be fetched again. */
  async forget(blocks: readonly number[]): Promise<void> {
    for (const block of blocks) await this.#saves.alone(async () => this.#blocks?.forget(block))
    await this.#noteExtent()
  }

  /** Stores a block that the caller has checked. */
  save(block: number, bytes: Uint8Array): Promise<void> {
    return new Promise((resolve, reject) => this.#saves.push({ block, bytes, resolve, reject }))
  }

  /** Notes what is stored now, in place of what was reserved. */
  async settle(): Promise<void> {
    await this.#saves.draining
    const { copy } = await this.#files.list.rowOf(this.id)
    if (this.#hasWritten || (copy && copy.isWhole !== this.isWhole)) await this.#noteExtent()
  }

  async #noteExtent(): Promise<void> {
    const { id, tree } = this
    const { list, context } = this.#files
    const blocks = await this.#saves.alone(async () => this.#blocks?.load())
    if (!blocks) return
    const extent = { bytes: tree.storedBytesIn(blocks.held), isWhole: this.isWhole }
    await list.update((rowOf) => {
      const { copy, duty } = rowOf(id)
      if (copy?.slot !== blocks.slot || (copy.bytes === extent.bytes && copy.isWhole === extent.isWhole)) return []
      return [{ id, duty, copy: { ...copy, ...extent } }]
    }, context.fsync && extent.isWhole)
    // The copy was discarded, and this fetch may have written to its slot after that was dropped.
    if ((await list.rowOf(id)).copy?.slot !== blocks.slot) await blocks.drop()
  }

  async #saveNext(): Promise<void> {
    const jobs: SaveJob[] = []
    while (this.#saves.nextJob && jobs.length < (FILES.askedBlocks * FILES.keeperAsksAhead) / 2)
      jobs.push(this.#saves.take() as SaveJob)
    try {
      const bytes = lengthOf(jobs.map((job) => job.bytes))
      const blocks = await this.#reserve(bytes)
      this.#hasWritten = true
      this.expectedBytes -= bytes
      const isLast = this.tree.storedBytesIn(blocks.held) + bytes >= this.tree.storedBytes
      await blocks.append(jobs, isLast)
      for (const job of jobs) job.resolve()
    } catch (error) {
      for (const job of jobs) job.reject(error)
    }
  }

  /** Makes sure that the list has a copy for this file, which counts `bytes` more than it holds. */
  async #reserve(bytes: number): Promise<BlockLog> {
    const { id, tree } = this
    const { list, context } = this.#files
    const held = tree.storedBytesIn(this.held)
    const needed = Math.min(held + bytes, tree.storedBytes)
    const known = (await list.rowOf(id)).copy
    if (!known || known.bytes < needed) {
      const ahead = Math.min(FILES.reservedBytes, this.expectedBytes)
      const reserved = Math.min(Math.max(needed, held + ahead), tree.storedBytes)
      const release = context.claim?.(reserved - (known?.bytes ?? 0))
      const fresh = this.#files.newCopy()
      await list
        .update((rowOf) => {
          const row = rowOf(id)
          if (!isListed(row)) throw removedError(id)
          const copy = row.copy ?? fresh
          return row.copy && copy.bytes >= reserved ? [] : [{ id, duty: row.duty, copy: { ...copy, bytes: reserved } }]
        })
        .finally(release)
    }
    const copy: Copy | undefined = (await list.rowOf(id)).copy
    if (copy && copy.slot === this.#blocks?.slot) return this.#blocks
    if (this.#hasWritten) await this.#blocks?.drop()
    this.#blocks = copy && (await this.#files.blocksIn(copy.slot).load())
    return this.#reserve(bytes)
  }
}
