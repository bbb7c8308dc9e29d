// The problem: a file's blocks and the notes about them are in different logs, and no commit spans two. So that a kill
// leaves no bytes which nothing names:
// 1. A slot is noted before its first block is stored, as a draft or as a file's copy.
// 2. A copy is noted as discarded before it is dropped, and forgotten only after that. `sweep` finishes such work.
import { ignore } from '../../base/async/waiting.js'
import { hasCode, PlaitError, toPlaitError } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import { clampTime, type Runtime } from '../../base/runtime.js'
import { type CidText, cidToHash, HASH_BYTES, type Hash, toHash } from '../../codec/cid.js'
import { metadataKey, type Storage, wrapStorageErrors } from '../../storage/storage.js'
import { BlockLog, blockLogName, dropBlockLog } from './block-log.js'
import { type Decide, FileList } from './file-list.js'
import { type Copy, type Duty, isRemoved, type LocalNote, type Note, type Row, type Totals } from './list-rows.js'
import { isRemoval, rankOf, type Statement } from './statement.js'

export interface FilesContext {
  storage: Storage
  runtime: Runtime
  fsync: boolean
  report(error: PlaitError): void
  /** Throws if a quota has no room. Otherwise reserves the room, until the returned function is called. */
  claim?(bytes: number): () => void
}

/** What a quota counts for a store's files. */
export const usageOf = ({ heldBytes, noteBytes, listings }: Totals): number =>
  heldBytes + noteBytes + listings * FILES.fileRowBytes

const discarded = (copy: Copy | undefined): LocalNote[] => (copy ? [{ id: copy.slot, copy, duty: 'discarded' }] : [])

/** The files of one store in one storage: their list, and the life of their copies. */
export class StoredFiles {
  readonly context: FilesContext
  readonly cid: CidText
  readonly store: Hash
  readonly list: FileList
  /** The slots that puts in this process are filling. */
  readonly #drafts = new Set<Hash>()

  constructor(context: FilesContext, cid: CidText) {
    this.context = context
    this.cid = cid
    this.store = cidToHash(cid) as Hash
    this.list = new FileList(context.storage, cid, context.report)
  }

  blocksIn(slot: Hash): BlockLog {
    return new BlockLog(this.context, this.cid, slot)
  }

  newCopy(): Copy {
    const { runtime } = this.context
    return { slot: toHash(runtime.randomBytes(HASH_BYTES)), bytes: 0, isWhole: false, time: clampTime(runtime.now()) }
  }

  /** Stores a whole file, which `fill` writes and describes. If that fails, nothing of it stays. */
  async add(
    fill: (blocks: BlockLog) => Promise<{ statement: Statement; bytes: number }>,
    duty: 'unsent' | 'none' = 'unsent',
  ): Promise<Statement> {
    const draft = this.newCopy()
    const { slot } = draft
    const write = async (): Promise<Statement> => {
      await this.list.update(() => [{ id: slot, copy: draft, duty: 'draft' }])
      const { statement, bytes } = await fill(this.blocksIn(slot))
      const { id } = statement
      await this.#updateAndFree((rowOf) => {
        const row = rowOf(id)
        if (rowOf(slot).duty !== 'draft') throw new PlaitError('CLOSED', 'Another process has cleared the file away')
        if (isRemoved(row)) return discarded(draft)
        this.#checkRoomFor(row.listing ? 0 : 1)
        const whole: Note = { id, copy: { ...draft, bytes, isWhole: true }, duty }
        const notes = [whole, { id: slot, copy: undefined, duty: 'none' } as const, ...discarded(row.copy)]
        return row.listing ? notes : [statement, ...notes]
      }, this.context.fsync)
      return statement
    }
    this.#drafts.add(slot)
    try {
      return await (this.#locks?.request(blockLogName(this.cid, slot), write) ?? write())
    } catch (error) {
      // A commit that reports a failure may have been stored, so the draft is looked up. If this fails, `sweep` does it.
      await this.list
        .refresh()
        .then(() => this.#discardDraft(slot))
        .catch(ignore)
      throw error
    } finally {
      this.#drafts.delete(slot)
    }
  }

  /** Takes statements that the caller has checked, where they outrank what is listed. A removal frees the file's copy. */
  async take(statements: readonly Statement[], duty: 'none' | 'unsent' = 'none'): Promise<void> {
    const best = new Map<Hash, Statement>()
    for (const statement of [...statements].sort((one, other) => rankOf(one) - rankOf(other)))
      best.set(statement.id, statement)
    await this.#updateAndFree((rowOf) => {
      const fresh = [...best.values()].filter((it) => rankOf(it) > (rowOf(it.id).listing?.rank ?? -1))
      this.#checkRoomFor(fresh.filter(({ id }) => !rowOf(id).listing).length)
      return fresh.flatMap((statement): Note[] => {
        const { id } = statement
        const row = rowOf(id)
        if (!isRemoval(rankOf(statement)) || (!row.copy && row.duty === duty)) return [statement]
        return [statement, { id, copy: undefined, duty }, ...discarded(row.copy)]
      })
    }, this.context.fsync)
  }

  /** Frees a file's copy, if `mayGo` says so of its row. */
  discard(id: Hash, mayGo: (row: Row) => boolean): Promise<void> {
    return this.#updateAndFree((rowOf) => {
      const row = rowOf(id)
      return row.copy && mayGo(row) ? [{ id, copy: undefined, duty: 'none' }, ...discarded(row.copy)] : []
    })
  }

  /** Changes a row's duty to what `next` gives for it. */
  setDuty(id: Hash, next: (row: Row) => Duty, fsync = false): Promise<void> {
    return this.list.update((rowOf) => {
      const row = rowOf(id)
      const duty = next(row)
      return duty === row.duty ? [] : [{ id, copy: row.copy, duty }]
    }, fsync)
  }

  /** Frees what a process that was killed has left. It reports its own failure. */
  async sweep(): Promise<void> {
    try {
      await this.list.refresh()
      if (this.list.totals.loose === 0) return
      for (const [slot, { duty, copy }] of [...(await this.list.rows())]) {
        if (duty === 'discarded') await this.#free(slot)
        else if (duty === 'draft' && (await this.#isAbandoned(copy as Copy))) await this.#discardDraft(slot)
      }
    } catch (error) {
      if (!hasCode(error, 'CLOSED')) this.context.report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot free a file'))
    }
  }

  close(): Promise<void> {
    return this.list.close()
  }

  /** Tabs hold a Web Lock on each draft. Elsewhere such a lock would not reach other processes. */
  get #locks(): LockManager | undefined {
    return this.context.storage.indexedDbName === undefined ? undefined : globalThis.navigator?.locks
  }

  async #isAbandoned({ slot, time }: Copy): Promise<boolean> {
    const { storage, runtime } = this.context
    if (this.#drafts.has(slot)) return false
    if (this.#locks) return this.#locks.request(blockLogName(this.cid, slot), { ifAvailable: true }, Boolean)
    return storage.isAlone === true || runtime.now() - time > FILES.draftLifeMs
  }

  #checkRoomFor(files: number): void {
    if (files === 0 || this.list.totals.listings + files <= FILES.filesPerStore) return
    throw new PlaitError('LIMIT_EXCEEDED', `A store can list ${FILES.filesPerStore} files, removed ones included`)
  }

  #discardDraft(slot: Hash): Promise<void> {
    return this.#updateAndFree((rowOf) => (rowOf(slot).duty === 'draft' ? discarded(rowOf(slot).copy) : []))
  }

  /** Stores notes, and drops the copies that they discard. On a full disk it drops those first, to make room. */
  async #updateAndFree(decide: Decide, fsync = false): Promise<void> {
    let slots: Hash[] = []
    const update = (): Promise<void> =>
      this.list.update((rowOf) => {
        const notes = decide(rowOf)
        slots = notes.flatMap((note) => ('duty' in note && note.duty === 'discarded' ? [note.id] : []))
        return notes
      }, fsync)
    await update().catch(async (error: unknown) => {
      if (slots.length === 0 || !hasCode(error, 'STORAGE_FAILED')) throw error
      for (const slot of slots) await this.blocksIn(slot).drop()
      await update()
    })
    for (const slot of slots) await this.#free(slot)
  }

  async #free(slot: Hash): Promise<void> {
    await this.blocksIn(slot).drop()
    await this.list.update((rowOf) => (rowOf(slot).copy ? [{ id: slot, copy: undefined, duty: 'none' }] : []))
  }
}

/** Removes all of a store's files from a storage, and their list last. It needs no free room. */
export async function eraseFiles(storage: Storage, cid: CidText): Promise<void> {
  const list = new FileList(storage, cid, ignore)
  const rows = await list.rows().finally(() => list.close())
  for (const { copy } of rows.values()) if (copy) await dropBlockLog(storage, blockLogName(cid, copy.slot))
  await wrapStorageErrors(() => storage.drop(metadataKey(cid, 'files')))
}
