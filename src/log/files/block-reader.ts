import { forEachAtOnce, readAhead } from '../../base/async/read-ahead.js'
import { ignore } from '../../base/async/waiting.js'
import { setBounded } from '../../base/containers/maps-and-lists.js'
import { hasCode, malformed, PlaitError } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import { HASH_BYTES, type Hash, toHash } from '../../codec/cid.js'
import type { StoredFile } from './stored-file.js'

/** A block that is being looked for. `take` is called once, with bytes that have its hash. It resolves once they are stored. */
export interface WantedBlock {
  readonly block: number
  readonly hash: Hash
  take(bytes: Uint8Array): Promise<void>
}

/** Where the blocks come from that are not stored here. */
export interface BlockSource {
  /** Resolves only once all of them have been taken. */
  fetch(wanted: readonly WantedBlock[]): Promise<void>
  /** Hears of each block that has come, and may store it. */
  save(block: number, bytes: Uint8Array): Promise<void>
  /** Makes the fetches that are under way reject. */
  stop?(): void
}

/** For reading only what is stored. */
export const NO_SOURCE: BlockSource = {
  fetch: () => Promise.reject(new PlaitError('NOT_FOUND', 'A block of the file is not stored')),
  save: async () => {},
}

/** Enough for the path from the root to the chunks that are being read. */
const LISTS_KEPT = 8

function* batches(from: number, to: number, isWanted: (block: number) => boolean = () => true): Generator<number[]> {
  for (let next = from; next < to; ) {
    const batch: number[] = []
    for (; next < to && batch.length < FILES.askedBlocks; next++) if (isWanted(next)) batch.push(next)
    if (batch.length > 0) yield batch
  }
}

/** Gives a file's blocks, from here or from a source. It checks each against the hashes above it, up to the root. */
export class BlockReader {
  readonly #file: StoredFile
  readonly #source: BlockSource
  readonly #lists = new Map<number, Promise<Uint8Array>>()

  constructor(file: StoredFile, source: BlockSource) {
    this.#file = file
    this.#source = source
  }

  /** The blocks with `from <= number < to`, in order. */
  async *blocks(from: number, to: number): AsyncGenerator<Uint8Array> {
    const stop = (): void => this.#source.stop?.()
    for await (const batch of readAhead(batches(from, to), FILES.asksAhead, (it) => this.#read(it), stop)) yield* batch
  }

  /** Fetches every block that is not stored. */
  async fetchMissing(): Promise<void> {
    const file = this.#file
    const isMissing = (block: number): boolean => !file.has(block)
    await forEachAtOnce(batches(0, file.tree.chunks, isMissing), FILES.keeperAsksAhead, (batch) => this.#read(batch))
    for (const batch of batches(file.tree.chunks, file.tree.blocks, isMissing)) await this.#read(batch)
  }

  /** Gives nothing unless the block and the lists above it are stored and intact. */
  async stored(block: number): Promise<Uint8Array | undefined> {
    const hash = await this.#hashOf(block).catch((error: unknown) =>
      hasCode(error, 'NOT_FOUND') ? undefined : Promise.reject(error),
    )
    return hash && this.#file.read(block, hash)
  }

  async #hashOf(block: number): Promise<Hash> {
    const place = this.#file.tree.listOf(block)
    if (!place) return this.#file.header.root
    const list = this.#lists.get(place.list) ?? this.#read([place.list]).then(([bytes]) => bytes)
    setBounded(this.#lists, place.list, list, LISTS_KEPT)
    return toHash((await list).subarray(place.offset, place.offset + HASH_BYTES))
  }

  async #read(blocks: readonly number[]): Promise<Uint8Array[]> {
    const found: Uint8Array[] = []
    const wanted: WantedBlock[] = []
    const saves: Promise<void>[] = []
    for (const [index, block] of blocks.entries()) {
      const hash = await this.#hashOf(block)
      const stored = await this.#file.read(block, hash)
      const take = (bytes: Uint8Array): Promise<void> => {
        found[index] = bytes
        saves.push(this.#save(block, bytes))
        return saves[saves.length - 1].catch(ignore)
      }
      if (stored) found[index] = stored
      else wanted.push({ block, hash, take })
    }
    if (wanted.length > 0) await this.#source.fetch(wanted).finally(() => Promise.allSettled(saves))
    await Promise.all(saves)
    return found
  }

  /** An author who gave a false size could otherwise store more than a quota has counted. */
  async #save(block: number, bytes: Uint8Array): Promise<void> {
    if (bytes.length !== this.#file.tree.lengthOf(block)) throw malformed("a file's blocks do not fit its size")
    await this.#source.save(block, bytes)
  }
}
