// The problem: a file that no peer has now may be a moment away, since a reference can overtake its file, or may never
// come. So a download asks each peer in turn, again and again, and gives up by what they say:
// 1. It waits the whole timeout if a keeper expects the file, a peer has yet to answer, or part of the file has come.
// 2. Otherwise it gives up after a short grace.
// The time runs anew with each block, and not while a peer is sending.
import { checkWaitOptions, ignore } from '../base/async/waiting.js'
import { describe, hasCode, PlaitError } from '../base/errors.js'
import { FILES } from '../base/file-limits.js'
import { LOCAL } from '../base/limits.js'
import { binaryToHex } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import type { WantedBlock } from '../log/files/block-reader.js'
import { isRemoved } from '../log/files/list-rows.js'
import { removedError, StoredFile } from '../log/files/stored-file.js'
import type { OpenFiles } from '../peer/background/open-files.js'
import type { Replication } from '../stores/replication.js'
import type { Answer } from '../sync/files/block-transfer.js'
import type { FileChannel } from '../sync/files/file-channel.js'
import type { GetOptions } from './types.js'

/** Set if the store has peers, and each of them is too old for files. */
export function tooOldError({ replicator }: Replication): PlaitError | undefined {
  const channels = [...(replicator?.channels ?? [])].filter(({ phase }) => phase !== 'paused')
  if (channels.length === 0 || channels.some(({ link }) => link.protocol > 1)) return undefined
  const peer = describe(channels[0].link.peerId)
  return new PlaitError('UNSUPPORTED', `Peer ${peer} is too old for files. Upgrade its PlaitDB`)
}

/** One call's search for a file among a store's peers. */
export class Download {
  readonly #files: OpenFiles
  readonly #replication: Replication
  readonly #id: Hash
  readonly #signal: AbortSignal | undefined
  readonly #timeoutMs: number
  readonly #graceMs: number
  readonly #stallMs: number
  readonly #rejecters = new Set<(error: PlaitError) => void>()
  #stopped: PlaitError | undefined
  #progressAt: number | undefined
  #file: StoredFile | undefined

  constructor(files: OpenFiles, replication: Replication, id: Hash, options: GetOptions) {
    const { timeout, signal } = checkWaitOptions({ timeout: options.timeout, signal: options.signal })
    this.#files = files
    this.#replication = replication
    this.#id = id
    this.#signal = signal
    this.#timeoutMs = timeout
    // A timeout of 0 still asks each peer once, and a silent one must not keep the others from being asked.
    this.#stallMs = Math.min(timeout || Infinity, LOCAL.timeoutMs)
    this.#graceMs = options.timeout ?? FILES.graceMs
  }

  /** Gets the file's header, from a peer if need be. */
  async open(): Promise<StoredFile> {
    const { stored, log } = this.#files
    const isOpen = async (): Promise<boolean> => {
      this.#file = await StoredFile.open(stored, log.manifest, this.#id)
      return this.#file !== undefined
    }
    await stored.list.refresh()
    if (!(await isOpen())) await this.#askAround((channel) => channel.askForStatement(this.#id, this.#stallMs), isOpen)
    return this.#file as StoredFile
  }

  async fetch(blocks: readonly WantedBlock[]): Promise<void> {
    const wanted = new Set<WantedBlock>()
    for (const block of blocks) {
      const take = (bytes: Uint8Array): Promise<void> => {
        this.#progressAt = this.#replication.runtime.elapsed()
        return block.take(bytes)
      }
      wanted.add({ ...block, take })
    }
    const isDone = async (): Promise<boolean> => wanted.size === 0
    await this.#askAround(
      (channel) => channel.blocks.ask(this.#id, wanted, { stallMs: this.#stallMs }),
      isDone,
    ).finally(() => wanted.clear())
  }

  /** Ends the waits that are under way, and all later ones. */
  stop(): void {
    this.#stopped = new PlaitError('ABORTED', 'The read was cancelled')
    for (const reject of this.#rejecters) reject(this.#stopped)
  }

  /** Rejects as soon as the call is aborted or stopped, or the store closes. */
  unlessEnded<T>(work: () => Promise<T>): Promise<T> {
    return this.#files.waits.until<T>({ timeout: Infinity, signal: this.#signal }, String, (resolve, reject) => {
      if (this.#stopped) throw this.#stopped
      this.#rejecters.add(reject)
      work().then(resolve, reject)
      return () => this.#rejecters.delete(reject)
    })
  }

  async #askAround(ask: (channel: FileChannel) => Promise<Answer>, isDone: () => Promise<boolean>): Promise<void> {
    const { stored, replicator } = this.#files
    const { runtime, networkHandle } = this.#replication
    const startedAt = runtime.elapsed()
    let isTried = false
    const stopWatching = networkHandle?.whenTried(() => {
      isTried = true
    })
    try {
      for (let pauseMs: number = FILES.firstPollMs; ; pauseMs = Math.min(2 * pauseMs, FILES.longestPollMs)) {
        let isComing = false
        let failure: PlaitError | undefined
        const channels = replicator?.channels ?? []
        for (const channel of channels) {
          const answer = await this.unlessEnded(() => ask(channel).catch((error: PlaitError) => error))
          if (await isDone()) return
          isComing ||= answer === 'coming'
          if (answer instanceof Error && !hasCode(answer, 'CLOSED')) failure = answer
        }
        if (isRemoved(await stored.list.rowOf(this.#id))) throw removedError(this.#id)
        if (!replicator) throw this.#notFound('OFFLINE', 'its store does not replicate')
        const tooOld = isTried && tooOldError(this.#replication)
        if (tooOld) throw tooOld
        const isAwaited = !isTried || this.#replication.replicator?.some(({ phase }) => phase === 'waiting')
        const patienceMs = isComing || isAwaited || this.#progressAt !== undefined ? this.#timeoutMs : this.#graceMs
        const leftMs = Math.max(startedAt, this.#progressAt ?? 0) + patienceMs - runtime.elapsed()
        if (leftMs <= 0) throw this.#notFound('NOT_FOUND', `no peer in reach has it. ${this.#why(isComing, failure)}`)
        const hasNewPeer = (): boolean => replicator.channels.some((channel) => !channels.includes(channel))
        await this.#pause(Math.min(pauseMs, leftMs), hasNewPeer)
        if (await isDone()) return
      }
    } finally {
      stopWatching?.()
    }
  }

  async #pause(delayMs: number, isOver: () => boolean): Promise<void> {
    let cancels: (() => void)[] = []
    const pausing = this.unlessEnded(
      () =>
        new Promise<void>((resolve) => {
          const unwatch = this.#files.replicator?.changed.watch(() => isOver() && resolve()) ?? ignore
          cancels = [unwatch, this.#replication.runtime.setTimer(delayMs, resolve)]
        }),
    )
    await pausing.finally(() => cancels.map((cancel) => cancel()))
  }

  #why(isComing: boolean, failure: PlaitError | undefined): string | undefined {
    if (isComing) return 'The device that put it has not finished its upload'
    if (this.#files.replicator?.channels.length === 0) return this.#replication.networkHandle?.explain()
    return failure?.message ?? 'It may not have been uploaded yet'
  }

  #notFound(code: 'NOT_FOUND' | 'OFFLINE', reason: string): PlaitError {
    const damage = this.#file?.damage
    if (damage) return new PlaitError('DAMAGED', `${damage.message}, and ${reason}`)
    return new PlaitError(code, `The file ${binaryToHex(this.#id)} is not on this device, and ${reason}`)
  }
}
