import { forEachAtOnce } from '../../base/async/read-ahead.js'
import { ignore, within } from '../../base/async/waiting.js'
import { setBounded } from '../../base/containers/maps-and-lists.js'
import { hasCode, PlaitError } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import type { Hash } from '../../codec/cid.js'
import { BlockReader, type BlockSource } from '../../log/files/block-reader.js'
import { isListed } from '../../log/files/list-rows.js'
import { StoredFile } from '../../log/files/stored-file.js'
import type { StoredFiles } from '../../log/files/stored-files.js'
import { damagedBlocks } from '../../log/files/whole-files.js'
import type { Manifest } from '../../log/format/manifest.js'
import type { BlockTransfer } from './block-transfer.js'

/** The answers to `fileKeep`. */
export const KEPT = 1
export const NOT_KEPT = 0

/** How many files a keeper remembers having looked for. */
const SEARCHES = 256

interface Fetch {
  readonly from: BlockTransfer
  done: Promise<unknown>
  blocks: number
}

/** The part of a relay, or of a device with `keepAll`, that fetches whole files from the peers which have them. */
export class Keeper {
  readonly #files: StoredFiles
  readonly #manifest: Manifest
  readonly #fetches = new Map<Hash, Fetch>()
  /** The files whose stored blocks have all been checked, which no peer can have done again. */
  readonly #checked = new Set<Hash>()
  /** When the search for each file may be repeated. */
  readonly #searches = new Map<Hash, number>()

  constructor(files: StoredFiles, manifest: Manifest) {
    this.#files = files
    this.#manifest = manifest
  }

  /** Resolves to whether the file is stored whole. Two peers that offer one file are not both made to send it. With
   * `checksStored` it first reads what it has, since the peer will evict its copy on this word. */
  async fetch(id: Hash, from: BlockTransfer, checksStored = false): Promise<boolean> {
    const { runtime } = this.#files.context
    for (let other = this.#fetches.get(id); other; other = this.#fetches.get(id)) {
      const { blocks } = other
      await within(runtime, FILES.stalledFetchMs, other.done)
      if (other.blocks === blocks && other.from !== from) break
    }
    const fetch: Fetch = { from, blocks: 0, done: Promise.resolve() }
    this.#fetches.set(id, fetch)
    const result = this.#fetch(id, fetch, checksStored).finally(
      () => this.#fetches.get(id) === fetch && this.#fetches.delete(id),
    )
    fetch.done = Promise.allSettled([result])
    return result
  }

  /** Fetches every listed file that is missing here and that a peer has. It goes on past failures, and throws the first. */
  async fill(from: BlockTransfer): Promise<void> {
    const { list } = this.#files
    if (list.totals.incomplete === 0) return
    const missing = [...(await list.rows())].filter(([, row]) => isListed(row) && !row.copy?.isWhole)
    const failures: unknown[] = []
    await forEachAtOnce(missing, FILES.uploadsPerStore, ([id]) =>
      this.fetch(id, from).catch((error: unknown) =>
        hasCode(error, 'CLOSED') ? Promise.reject(error) : failures.push(error),
      ),
    )
    if (failures.length > 0) throw failures[0]
  }

  /**
   * Fetches a file that a reader is waiting for, ahead of the others. In a ring of keepers each would ask the next for
   * ever, so a search is not repeated at once. Never rejects: the peers that owe the file hear of any failure.
   */
  async search(id: Hash, peers: readonly BlockTransfer[]): Promise<void> {
    const { runtime } = this.#files.context
    if (runtime.elapsed() < (this.#searches.get(id) ?? -Infinity) || this.#fetches.has(id)) return
    setBounded(this.#searches, id, Infinity, SEARCHES)
    for (const peer of peers) if (await this.fetch(id, peer).catch(() => false)) break
    setBounded(this.#searches, id, runtime.elapsed() + FILES.searchPauseMs, SEARCHES)
  }

  /** Resolves once the fetches that are under way have ended. */
  async idle(): Promise<void> {
    await Promise.all(Array.from(this.#fetches.values(), ({ done }) => done))
  }

  async #fetch(id: Hash, fetch: Fetch, checksStored: boolean): Promise<boolean> {
    const files = this.#files
    const file = await StoredFile.open(files, this.#manifest, id)
    if (!file) return false
    const hadCopy = (await files.list.rowOf(id)).copy !== undefined
    if (hadCopy && checksStored && !this.#checked.has(id)) await file.forget(await damagedBlocks(file, false, ignore))
    if (!hadCopy || checksStored) this.#checked.add(id)
    let peersFailure: unknown
    const source: BlockSource = {
      async fetch(blocks) {
        const answer = await fetch.from.ask(id, new Set(blocks), { turns: 'keeperAsks' }).catch((error: unknown) => {
          peersFailure ??= error
        })
        if (answer !== 'sent') throw new PlaitError('NOT_FOUND', 'it lacks a block')
      },
      save(block, bytes) {
        fetch.blocks++
        return file.save(block, bytes)
      },
    }
    try {
      // A file that the quota has no room for is refused before any of it is sent.
      const missingBytes = file.tree.storedBytes - ((await files.list.rowOf(id)).copy?.bytes ?? 0)
      if (missingBytes > 0) files.context.claim?.(missingBytes)()
      await new BlockReader(file, source).fetchMissing().finally(() => file.settle())
    } catch (error) {
      // After a cut, the part that has come is kept to resume from.
      if (peersFailure) throw peersFailure
      if (hasCode(error, 'NOT_FOUND')) return false
      // An older copy may be the only one, with a single block damaged.
      if (!hadCopy) await files.discard(id, ({ copy, duty }) => !copy?.isWhole && duty === 'none')
      throw error
    }
    return (await files.list.rowOf(id)).copy?.isWhole === true
  }
}
