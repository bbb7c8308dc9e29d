// Blocks move in one way, for uploads as for downloads: the side that wants them asks, and the holder sends each as a
// request of its own, and then answers the ask. As requests they share the link fairly with entries, go in parts on a slow
// link, and resume after a cut. A block carries no name. The receiver hashes it, and looks for who wants that hash.
import { backend } from '#crypto'
import { ignore, within } from '../../base/async/waiting.js'
import { SetMap } from '../../base/containers/maps-and-lists.js'
import { describe, PlaitError } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import type { Hash } from '../../codec/cid.js'
import { BlockReader, NO_SOURCE, type WantedBlock } from '../../log/files/block-reader.js'
import type { StoredFile } from '../../log/files/stored-file.js'
import { type Produced, Refusal, type RequestQueue } from '../link/request-scheduler.js'
import type { FileCalls } from './file-calls.js'

/** The answers to an ask. `coming` is from a keeper that lacks a block, and expects to get it. */
export const ANSWERS = ['sent', 'lacking', 'coming'] as const
export type Answer = (typeof ANSWERS)[number]

export interface AskOptions {
  turns?: 'asks' | 'keeperAsks'
  /** How long the peer may send nothing. */
  stallMs?: number
}

/** The blocks that one channel asks for, and sends. */
export class BlockTransfer {
  readonly #calls: FileCalls
  readonly #runtime: Runtime
  readonly #takers = new SetMap<Hash, (bytes: Uint8Array) => void>()
  /** Each file has a queue, so that its blocks go in order and a small file does not wait for a large one. */
  readonly #queues = new Map<Hash, { queue: RequestQueue; asks: number }>()

  constructor(calls: FileCalls, runtime: Runtime) {
    this.#calls = calls
    this.#runtime = runtime
  }

  /** Asks for blocks, and removes each from `wanted` as it comes. The caller may empty that, to give up. */
  ask(id: Hash, wanted: Set<WantedBlock>, { turns = 'asks', stallMs }: AskOptions): Promise<Answer> {
    return this.#calls.share[turns].run(async () => {
      const saves: Promise<void>[] = []
      const takers = Array.from(wanted, (block) => {
        const take = (bytes: Uint8Array): unknown => wanted.delete(block) && saves.push(block.take(bytes))
        this.#takers.add(block.hash, take)
        return () => this.#takers.delete(block.hash, take)
      })
      // Equal chunks of a public file have one hash, so one of them is enough.
      const blocks = [...new Map(Array.from(wanted, ({ hash, block }) => [hash, block])).values()]
      try {
        const answer = blocks.length > 0 ? await this.#ask(id, blocks, stallMs) : 'sent'
        return answer === 'sent' && wanted.size > 0 ? 'lacking' : answer
      } finally {
        for (const stopTaking of takers) stopTaking()
        // The turn is held meanwhile, which bounds what a link can have waiting for a slow disk.
        await Promise.all(saves)
      }
    })
  }

  /** Asks the peer to send its statement about a file. */
  askForStatement(id: Hash, stallMs: number): Promise<Answer> {
    return this.#calls.share.asks.run(() => this.#ask(id, [], stallMs))
  }

  /** A block that nobody wants is dropped. Its reader may have given up. */
  receive(bytes: Uint8Array): void {
    const { link } = this.#calls.channel
    this.#calls.share.blocks++
    link.noteCarriedEntries()
    const takers = this.#takers.get(backend.sha256(bytes))
    if (takers.length > 0) link.connection.broughtBlock?.(bytes.length)
    for (const take of takers) take(bytes)
  }

  /** Sends those of the blocks that are stored here, and tells whether that was all. `sent` hears of each. */
  async send(file: StoredFile, blocks: readonly number[], sent: (block: number) => void): Promise<boolean> {
    const shared = this.#queues.get(file.id) ?? { queue: this.#calls.channel.link.requests.queue(), asks: 0 }
    this.#queues.set(file.id, shared)
    shared.asks++
    const reader = new BlockReader(file, NO_SOURCE)
    const sendOne = async (block: number): Promise<boolean> => {
      const isSent =
        file.has(block) && (await this.#sendBlock(shared.queue, file.tree.lengthOf(block), () => reader.stored(block)))
      if (isSent) sent(block)
      return isSent
    }
    try {
      return !(await Promise.all(blocks.map(sendOne))).includes(false)
    } finally {
      if (--shared.asks === 0 && this.#queues.delete(file.id)) shared.queue.close()
    }
  }

  /** The block is read only when the link has room for it. */
  #sendBlock(queue: RequestQueue, length: number, read: () => Promise<Uint8Array | undefined>): Promise<boolean> {
    const { channel } = this.#calls
    return this.#calls.until<boolean>((resolve, reject) => {
      const produce = (bytes: Uint8Array | undefined): Produced => {
        if (!bytes) resolve(false)
        const answered = (answer: unknown): void => resolve(!(answer instanceof Refusal))
        return bytes ? [{ message: { type: 'fileBlock', channel: channel.id, bytes }, answered }] : []
      }
      const fail = (error: PlaitError): Produced => {
        reject(error)
        return []
      }
      queue.enqueue((maxBytes) => (maxBytes < length ? 'too large' : read().then(produce, fail)))
      return ignore
    })
  }

  async #ask(id: Hash, blocks: readonly number[], stallMs: number = LOCAL.timeoutMs): Promise<Answer> {
    const { share, channel } = this.#calls
    const answer = this.#calls.call({ type: 'fileAsk', id, blocks })
    const progress = (): string => `${share.blocks} ${channel.link.unfinishedBytes}`
    for (let before = progress(); !(await within(this.#runtime, stallMs, answer)); before = progress()) {
      if (before !== progress()) continue
      throw new PlaitError('TIMEOUT', `Peer ${describe(channel.link.peerId)} sent nothing for ${stallMs} ms`)
    }
    return ANSWERS[(await answer)[0]] ?? 'lacking'
  }
}
