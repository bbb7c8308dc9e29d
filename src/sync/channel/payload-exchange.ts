// Both ends of one channel's requests for the payloads of stubs. An answer is small, and a payload may be larger. So the asker
// says how much of the first it has, and the other side keeps no state but its place in the log.
import { Condition } from '../../base/async/condition.js'
import { KeyedMutex } from '../../base/async/keyed-mutex.js'
import { CHECKPOINTS } from '../../base/checkpoint-limits.js'
import { type Range, rangeAt, union, without } from '../../base/containers/ranges.js'
import { hasCode, malformed, type PlaitError, toPlaitError } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import { onDemand } from '../../base/on-demand.js'
import { backOffMs, type Runtime } from '../../base/runtime.js'
import { WIRE } from '../../base/sync-limits.js'
import { ByteReader, ByteWriter, concatBytes, NO_BYTES } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import { Cursor } from '../../log/cursor.js'
import type { Log } from '../../log/log.js'
import { entriesIn } from '../../log/traversal.js'
import type { Link } from '../link/link.js'
import type { MessageOf } from '../link/messages.js'
import type { RequestQueue } from '../link/request-scheduler.js'
import { prunedIn } from './packing.js'
import type { ReplicatedLog } from './replicated-log.js'

export const loadReplacing = onDemand('checkpoints', () => import('../../log/checkpoints/replace-records.js'))

/** Room for one varint. */
const SIZE_BYTES = 3

/** What an answer has for one entry: its payload from the offset on, and whether that is all. Unset if the peer lacks it. */
type Piece = { bytes: Uint8Array; isLast: boolean } | undefined

/** Throws `MALFORMED` for an answer that makes no progress, or has more than was asked for. */
export function decodePieces(answer: Uint8Array, offset: number, asked: number): Piece[] {
  const reader = new ByteReader(answer)
  const pieces: Piece[] = []
  do {
    const size = reader.bounded('a payload', FORMAT.payloadBytes + 1) - 1
    const left = size - (pieces.length === 0 ? offset : 0)
    if (size >= 0 && left < 0) throw malformed('a payload has shrunk')
    const isLast = left <= reader.remaining
    if (!isLast && pieces.length === 0 && answer.length < WIRE.answerBytes / 2)
      throw malformed('a payload is cut short')
    pieces.push(size < 0 ? undefined : { bytes: reader.bytes(Math.min(left, reader.remaining)), isLast })
  } while (reader.remaining > 0 && pieces.length < asked)
  reader.end()
  return pieces
}

export class PayloadExchange {
  readonly #link: Link
  readonly #channel: number
  readonly #replicated: ReplicatedLog
  readonly #log: Log
  readonly #runtime: Runtime
  readonly #mutex = new KeyedMutex<'fetch' | 'serve'>()
  /** The positions that the peer has been asked for since its last summary. */
  #asked: Range[] = []
  #requests: { queue: RequestQueue; ended: Promise<undefined>; end(): void } | undefined
  #cursor: Cursor | undefined
  #failures = 0
  readonly #ended = new Condition()
  #cancelRetry: (() => void) | undefined

  constructor(link: Link, channel: number, replicated: ReplicatedLog, runtime: Runtime) {
    this.#runtime = runtime
    this.#link = link
    this.#channel = channel
    this.#replicated = replicated
    this.#log = replicated.log
  }

  /** The peer has sent a summary, and so may hold other payloads than before. */
  restart(): void {
    this.#asked = []
    this.#cursor = undefined
    if (this.#requests) return
    let end = (): void => {}
    const ended = new Promise<undefined>((resolve) => {
      end = () => resolve(undefined)
    })
    this.#requests = { queue: this.#link.requests.queue(), ended, end }
  }

  stop(): void {
    this.#cancelRetry?.()
    this.#requests?.queue.close()
    this.#requests?.end()
    this.#requests = undefined
    this.#cursor = undefined
    this.#ended.notify()
  }

  /** Asks the peer for the missing payloads that this side wants, and stores those that it has. It never rejects. */
  fetch(): Promise<void> | undefined {
    const { listener } = this.#replicated
    if (this.#log.state.missing.length === 0 || this.#link.protocol < 2) {
      this.#ended.notify()
      return undefined
    }
    return this.#mutex.run('fetch', async () => {
      try {
        for (let wanted = await this.#wanted(); wanted.length > 0 && this.#requests; wanted = await this.#wanted()) {
          const asked = this.#asked
          await this.#fetchAll(wanted)
          // After a summary that came meanwhile, the answers say nothing of what the peer has now.
          if (this.#asked === asked) this.#asked = union(asked, wanted)
        }
        this.#failures = 0
      } catch (error) {
        const isOver = hasCode(error, 'CLOSED') || (error as { remoteCode?: string }).remoteCode === 'CLOSED'
        // The peer is at fault, and is asked again only after its next summary.
        if (hasCode(error, 'MALFORMED')) {
          this.#asked = [{ from: 0, to: Infinity }]
          this.#failures = 0
          listener.rejected(error, this.#link.peerId)
        } else if (!isOver) this.#retryLater(toPlaitError(error, 'STORAGE_FAILED', 'Cannot fetch payloads'))
      }
      this.#ended.notify()
      listener.changed()
    })
  }

  /** Like `fetch`, but after a failure, such as a full disk or quota, it waits for a later try to succeed. */
  fetchUntilStored(): Promise<void> | undefined {
    const isOver = (): boolean => this.#failures === 0 || !this.#requests || !this.#log.state.lacksPayloads
    return this.fetch()?.then(() => this.#ended.until(isOver))
  }

  /** Requests are served in turn, so that many of them cannot fill the memory with records. */
  serve({ hashes, offset }: MessageOf<'payloadAsk'>): Promise<Uint8Array> {
    const log = this.#log
    return this.#mutex.run('serve', async () => {
      const writer = new ByteWriter(4096)
      this.#cursor ??= new Cursor(log)
      const cursor = this.#cursor
      for (const [at, meta] of (await log.locate(hashes)).entries()) {
        const { position = -1 } = meta ?? {}
        const isHeld = meta && !rangeAt(prunedIn(log), position) && !rangeAt(log.state.missing, position)
        const entry = isHeld ? (await cursor.find(position, 'up'))?.entryAt(position) : undefined
        const payload = entry && !entry.stub ? entry.payload : undefined
        writer.varint(payload ? payload.length + 1 : 0)
        const from = at === 0 ? offset : 0
        if (payload) writer.bytes(payload.subarray(from, from + WIRE.answerBytes - writer.length))
        if (writer.length + SIZE_BYTES >= WIRE.answerBytes) break
      }
      return writer.view()
    })
  }

  /** Only the first failure in a row is reported. */
  #retryLater(error: PlaitError): void {
    if (this.#failures === 0) this.#replicated.listener.failed(error)
    const delayMs = backOffMs(this.#runtime, this.#failures++)
    this.#cancelRetry?.()
    if (this.#requests && error.code !== 'UNSUPPORTED')
      this.#cancelRetry = this.#runtime.setTimer(delayMs, () => void this.fetch(), true)
  }

  async #wanted(): Promise<Range[]> {
    const { partial } = this.#replicated.listener
    return without(partial ? await partial.wanted() : this.#log.state.missing, this.#asked)
  }

  async #fetchAll(wanted: readonly Range[]): Promise<void> {
    let stubs: [position: number, hash: Hash][] = []
    for await (const { entry, position } of entriesIn(this.#log, wanted)) {
      if (!this.#requests) return
      // Another channel may have brought it meanwhile, or its checkpoint has come.
      if (rangeAt(this.#log.state.missing, position)) stubs.push([position, entry.hash])
      if (stubs.length < CHECKPOINTS.askedPayloads) continue
      await this.#fetchSome(stubs)
      stubs = []
    }
    await this.#fetchSome(stubs)
  }

  async #fetchSome(stubs: readonly (readonly [position: number, hash: Hash])[]): Promise<void> {
    const payloads = new Map<number, Uint8Array>()
    let [next, held, begun]: [number, number, Uint8Array] = [0, 0, NO_BYTES]
    while (next < stubs.length && this.#requests) {
      const { queue, ended } = this.#requests
      const hashes = stubs.slice(next).map(([, hash]) => hash)
      const asking = queue.call({ type: 'payloadAsk', channel: this.#channel, offset: begun.length, hashes })
      const answer = await Promise.race([asking, ended])
      for (const piece of answer ? decodePieces(answer, begun.length, hashes.length) : []) {
        begun = piece ? concatBytes([begun, piece.bytes]) : NO_BYTES
        if (piece && !piece.isLast) break
        if (piece) payloads.set(stubs[next][0], begun)
        held += begun.length
        begun = NO_BYTES
        next++
      }
      if (held < WIRE.windowBytes) continue
      await this.#fill(payloads, held)
      payloads.clear()
      held = 0
    }
    await this.#fill(payloads, held)
  }

  async #fill(payloads: ReadonlyMap<number, Uint8Array>, bytes: number): Promise<void> {
    const { fillPayloads } = await loadReplacing()
    const release = bytes > 0 ? this.#replicated.listener.claimPayloads?.(bytes) : undefined
    await fillPayloads(this.#log, payloads).finally(release)
  }
}
