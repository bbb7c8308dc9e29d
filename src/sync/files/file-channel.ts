// What two peers do about a store's files while its channel is active. Both sides run the same code, and each pushes.
// 1. A round starts with a greeting, whose answer has the peer's digest and says whether it is a keeper. If the digests
//    differ, this side pushes its list. A peer that has no use for files refuses, and greets later if that changes.
// 2. A keeper is then asked to keep each file that this side owes, and to fetch whatever else it lacks (`fileFill`).
// 3. Statements and whole files that are new here are passed on as they come.
// 4. A failure, or a change of permissions, leads to a new round.
//
// Example: device A has put a file, and dials relay R.
//   A -> R  fileGreeting          R answers that it is a keeper.
//   A -> R  fileKeep(statement)   R lists the file, and does not answer yet.
//   R -> A  fileAsk(blocks)       A sends each in a `fileBlock`, and then answers. R asks until it has them all.
//   R -> A  ack                   The answer to `fileKeep`. A may now evict its copy.
import { ignore, within } from '../../base/async/waiting.js'
import { hasCode, PlaitError, toPlaitError } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import { backOffMs, jittered } from '../../base/runtime.js'
import { SYNC } from '../../base/sync-limits.js'
import { ByteWriter, equalBytes, NO_BYTES } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import { admit } from '../../log/files/admission.js'
import { isListed, isRemoved, type Row, type Totals } from '../../log/files/list-rows.js'
import type { Statement } from '../../log/files/statement.js'
import { StoredFile } from '../../log/files/stored-file.js'
import type { Channel } from '../channel/channel.js'
import type { FileRequest, MessageOf } from '../link/messages.js'
import { ANSWERS, type Answer, BlockTransfer } from './block-transfer.js'
import { FileCalls } from './file-calls.js'
import { KEPT, type Keeper, NOT_KEPT } from './keeper.js'
import { answerCompare, answerOffer, offerFiles, pushList, sendStatements } from './list-exchange.js'
import type { ReplicatedFiles } from './replicated-files.js'
import { Uploads } from './uploads.js'

const digestIn = (totals: Totals): Uint8Array =>
  new ByteWriter().uint(totals.digestHigh, 4).uint(totals.digestLow, 4).view()

/** The files of one store, on one link. */
export class FileChannel {
  readonly channel: Channel
  readonly blocks: BlockTransfer
  readonly uploads: Uploads
  /** Unset until the peer has answered a greeting. */
  peer: { isKeeper: boolean } | undefined
  /** Why the last round failed. */
  failure: PlaitError | undefined
  readonly #replicated: ReplicatedFiles
  readonly #calls: FileCalls
  /** The files whose statements are new here. */
  readonly #news = new Set<Hash>()
  /** The files whose statements this side has asked the peer for. */
  readonly #asked = new Set<Hash>()
  /** Set when a round is due. `wantsList` asks the peer to start one too. */
  #round: { wantsList: boolean } | undefined
  #isPushing = false
  #fills = 0
  #lastFill: Promise<void> = Promise.resolve()
  #nextFill: Promise<void> | undefined
  #serving = 0
  #failures = 0
  #reported: string | undefined
  #caughtUp: Promise<void> | undefined
  #cancelRetry: (() => void) | undefined
  #isClosed = false

  constructor(channel: Channel, replicated: ReplicatedFiles) {
    const { files } = replicated
    this.channel = channel
    this.#replicated = replicated
    this.#calls = new FileCalls(channel, files.context.runtime)
    this.blocks = new BlockTransfer(this.#calls, files.context.runtime)
    this.uploads = new Uploads(files, this.#calls, {
      isKeepingDevice: replicated.keeper !== undefined && !replicated.isRelay,
      failed: (error) => this.#failed(error, true),
      changed: () => replicated.notify(),
    })
    this.restart(true)
  }

  /** Something is on its way, in either direction. */
  get isBusy(): boolean {
    return this.#isPushing || this.#fills > 0 || this.#serving > 0 || this.uploads.isBusy
  }

  /** This side is greeting the peer, or sending it statements. */
  get isPushing(): boolean {
    return this.#isPushing
  }

  /** Starts a new round. */
  restart(wantsList = false): void {
    this.#cancelRetry?.()
    this.#cancelRetry = undefined
    this.failure = undefined
    this.#round = { wantsList: wantsList || this.#round?.wantsList === true }
    void this.#push()
  }

  rowChanged(id: Hash, before: Row, after: Row): void {
    if (!this.peer) return
    const isNews = before.listing !== after.listing
    const isNewlyWhole = isListed(after) && after.copy?.isWhole && !before.copy?.isWhole
    const isNewlyOwed = (isNews || before.duty !== after.duty) && this.uploads.settles(after.duty)
    if (this.peer.isKeeper && (isNewlyWhole || isNewlyOwed)) this.uploads.add(id)
    // Another device's removal may have made room for what was refused.
    if (isNews && isRemoved(after) && after.duty === 'none' && this.uploads.failures.size > 0) this.restart()
    if (isNews && this.#news.add(id)) void this.#push()
  }

  /** Resolves once the peer has pushed what its list has more, or has stopped sending. Never rejects. */
  async pullList(): Promise<void> {
    const { files } = this.#replicated
    const pulled = this.#calls.call({ type: 'filePull' }).catch(ignore)
    for (let end = -1; end !== files.list.end; ) {
      end = files.list.end
      if (await within(files.context.runtime, SYNC.stalledSyncMs, pulled)) return
    }
  }

  /** Why the peer does not keep a file, unless that may pass by itself. */
  refusalOf(id: Hash): PlaitError | undefined {
    const failure = this.uploads.failures.get(id)
    return failure && failure.code !== 'TIMEOUT' && !this.#mayBeMended(failure) ? failure : undefined
  }

  /** Resolves once the peer has sent its statement about a file, or said that it has none. */
  askForStatement(id: Hash, stallMs: number): Promise<Answer> {
    this.#asked.add(id)
    return this.blocks.askForStatement(id, stallMs).finally(() => this.#asked.delete(id))
  }

  async serve(request: FileRequest): Promise<Uint8Array> {
    if (request.type === 'fileBlock') {
      this.blocks.receive(request.bytes)
      return NO_BYTES
    }
    this.#serving++
    try {
      return await this.#answer(request)
    } finally {
      if (--this.#serving === 0) this.#replicated.notify()
    }
  }

  close(): void {
    this.#isClosed = true
    this.#cancelRetry?.()
    this.uploads.stop()
    this.#calls.close()
  }

  async #push(): Promise<void> {
    if (this.#isPushing || this.#isClosed) return
    this.#isPushing = true
    try {
      // Changes that come together go in one offer.
      await undefined
      while (this.#round || this.#news.size > 0) {
        const [round, news] = [this.#round, [...this.#news]]
        this.#round = undefined
        this.#news.clear()
        await (round ? this.#greet(round.wantsList) : offerFiles(this.#replicated.files.list, this.#calls, news))
      }
    } catch (error) {
      this.#roundFailed(error, true)
    }
    this.#isPushing = false
    if (this.#round) void this.#push()
    this.#replicated.notify()
  }

  async #greet(wantsList: boolean): Promise<void> {
    const { files, isRelay } = this.#replicated
    const { list } = files
    const answer = await this.#calls.call({ type: 'fileGreeting', wantsList })
    await list.refresh()
    const isKeeper = answer[8] === 1
    this.peer = { isKeeper }
    // Uploads start first, so that a quota which refuses some of the list does not hold them up.
    if (isKeeper) await this.uploads.addOwed()
    if (list.totals.listings > 0 && !equalBytes(answer.subarray(0, 8), digestIn(list.totals))) {
      await pushList(list, this.#calls)
    }
    if (!isKeeper || list.totals.heldBytes === 0 || this.#fills > 1) return
    this.#fills++
    void this.#calls.share.uploads
      .run(() => this.#calls.call({ type: 'fileFill' }))
      .catch((error: unknown) => this.#roundFailed(error, isRelay && this.channel.link.dialed))
      .then(() => {
        this.#fills--
        this.#replicated.notify()
      })
  }

  #roundFailed(error: unknown, isReported: boolean): void {
    if (hasCode(error, 'CLOSED')) return
    this.failure = toPlaitError(error, 'STORAGE_FAILED', 'Cannot sync the files')
    this.#failed(this.failure, isReported)
  }

  /** A full quota or a missing right lasts, so those are tried again seldom. Each kind of failure is reported once. */
  #failed(error: PlaitError, isReported: boolean): void {
    const { runtime } = this.#replicated.files.context
    if (this.#isClosed) return
    if (isReported && !this.#mayBeMended(error) && this.#reported !== error.code) {
      this.#reported = error.code
      this.#replicated.failed(error)
    }
    if (this.#cancelRetry) return
    const isLasting = error.code === 'LIMIT_EXCEEDED' || error.code === 'ACCESS_DENIED' || error.code === 'DAMAGED'
    const delayMs = isLasting ? jittered(runtime, SYNC.refusedRetryMs) : backOffMs(runtime, this.#failures++)
    this.#cancelRetry = runtime.setTimer(delayMs, () => this.restart())
  }

  /** Whether the peer may refuse only because a grant is still on its way there. */
  #mayBeMended({ code }: PlaitError): boolean {
    return code === 'ACCESS_DENIED' && this.channel.busy
  }

  async #answer(request: Exclude<FileRequest, { type: 'fileBlock' }>): Promise<Uint8Array> {
    const { files, keeper } = this.#replicated
    switch (request.type) {
      case 'fileGreeting':
        if (request.wantsList) this.restart()
        await files.list.refresh()
        return Uint8Array.of(...digestIn(files.list.totals), Number(keeper !== undefined))
      case 'filePull':
        this.restart()
        await this.#replicated.changed.until(() => !this.#isPushing)
        return NO_BYTES
      case 'fileCompare':
        return answerCompare(files.list, request)
      case 'fileOffer':
        return answerOffer(files.list, request)
      case 'fileStatements':
        await this.#admit(request.statements)
        return NO_BYTES
      case 'fileAsk':
        return Uint8Array.of(ANSWERS.indexOf(await this.#answerAsk(request)))
      case 'fileKeep':
        return Uint8Array.of((await this.#keep(this.#asKeeper(), request)) ? KEPT : NOT_KEPT)
      case 'fileFill':
        await this.#fill(this.#asKeeper())
        return NO_BYTES
    }
  }

  /** One fill runs at a time, and all requests that come meanwhile share the next. */
  #fill(keeper: Keeper): Promise<void> {
    this.#nextFill ??= this.#lastFill.catch(ignore).then(() => {
      this.#nextFill = undefined
      return keeper.fill(this.blocks)
    })
    this.#lastFill = this.#nextFill
    return this.#nextFill
  }

  #asKeeper(): Keeper {
    const { keeper } = this.#replicated
    if (!keeper) throw new PlaitError('REFUSED', 'it keeps only the files that it reads')
    return keeper
  }

  /** The peer's grants and revocations come first, unless they take long, as when a quota holds them up. */
  async #admit(statements: readonly Uint8Array[]): Promise<Statement[]> {
    const { files, log, changed } = this.#replicated
    const { channel } = this
    const isLevel = (): boolean => channel.caughtUp || this.#isClosed
    this.#caughtUp ??= changed.untilOrTimeout(isLevel, files.context.runtime, FILES.catchUpMs)
    await this.#caughtUp
    if (this.#isClosed) throw new PlaitError('CLOSED', 'the store was closed')
    try {
      return await admit(files, log.permissions, statements, (id) => channel.link.dialed || this.#asked.has(id))
    } catch (error) {
      if (hasCode(error, 'BAD_SIGNATURE') || hasCode(error, 'MALFORMED')) channel.link.countBadPack()
      throw error
    }
  }

  async #keep(keeper: Keeper, { statement, isOwed }: MessageOf<'fileKeep'>): Promise<boolean> {
    const { files, isRelay } = this.#replicated
    const [{ id, claim }] = await this.#admit([statement])
    const row = await files.list.rowOf(id)
    if (isRemoved(row) && claim.kind !== 'addition') return files.sweep().then(() => true)
    if (!row.listing || claim.kind !== 'addition') {
      throw new PlaitError('ACCESS_DENIED', "only the store's writers can add and remove files")
    }
    if (!(await keeper.fetch(id, this.blocks, isOwed))) {
      if (isRemoved(await files.list.rowOf(id))) await sendStatements(files.list, this.#calls, [id])
      return false
    }
    if (isRelay || this.channel.link.isRelay) return true
    // The promise must hold even if this device is later started without `keepAll`.
    await files.setDuty(id, ({ duty, copy }) => (duty === 'none' && copy ? 'promised' : duty), files.context.fsync)
    return (await files.list.rowOf(id)).copy?.isWhole === true
  }

  async #answerAsk({ id, blocks }: MessageOf<'fileAsk'>): Promise<Answer> {
    const replicated = this.#replicated
    const { files, log } = replicated
    // Another process may have stored it a moment ago.
    if (!(await files.list.rowOf(id)).copy) await files.list.refresh()
    const row = await files.list.rowOf(id)
    if (row.listing && (blocks.length === 0 || isRemoved(row))) {
      await sendStatements(files.list, this.#calls, [id])
      return 'sent'
    }
    const file = await StoredFile.open(files, log.manifest, id)
    if (file && (await this.blocks.send(file, blocks, (block) => replicated.sent(file, block)))) return 'sent'
    return replicated.expects(file?.id, this.blocks) ? 'coming' : 'lacking'
  }
}
