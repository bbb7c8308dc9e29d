import { Semaphore } from '../../base/async/semaphore.js'
import { ignore, PendingWaits, type Watch } from '../../base/async/waiting.js'
import { describe, PlaitError, printable } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import type { Runtime } from '../../base/runtime.js'
import type { Channel } from '../channel/channel.js'
import type { Link } from '../link/link.js'
import type { FileRequest } from '../link/messages.js'
import { Refusal, type RequestQueue } from '../link/request-scheduler.js'

/** What the files of all stores share on one link. An upload waits for asks, so the two must not share their turns. */
interface LinkShare {
  readonly asks: Semaphore
  /** A keeper's asks, which would otherwise keep a reader's waiting. */
  readonly keeperAsks: Semaphore
  readonly uploads: Semaphore
  /** How many blocks have come. */
  blocks: number
}

const shares = new WeakMap<Link, LinkShare>()

type WithoutChannel<Request> = Request extends FileRequest ? Omit<Request, 'channel'> : never

/** The requests about files that one channel makes. Unlike a link's, they all reject when the channel ends. */
export class FileCalls {
  readonly channel: Channel
  readonly share: LinkShare
  readonly #queue: RequestQueue
  readonly #waits: PendingWaits

  constructor(channel: Channel, runtime: Runtime) {
    const { link } = channel
    this.channel = channel
    this.share = shares.get(link) ?? {
      asks: new Semaphore(FILES.asksPerLink),
      keeperAsks: new Semaphore(FILES.asksPerLink),
      uploads: new Semaphore(FILES.uploadsPerLink),
      blocks: 0,
    }
    shares.set(link, this.share)
    this.#queue = link.requests.queue()
    this.#waits = new PendingWaits(runtime)
  }

  call(request: WithoutChannel<FileRequest>): Promise<Uint8Array> {
    return this.until((resolve, reject) => {
      const refused = (error: PlaitError): void => reject(error instanceof Refusal ? this.#reworded(error) : error)
      this.#queue.call({ ...request, channel: this.channel.id }).then(resolve, refused)
      return ignore
    })
  }

  /** A wait that ends with the channel. */
  until<T>(watch: Watch<T>): Promise<T> {
    return this.#waits.until({ timeout: Infinity }, String, watch)
  }

  close(): void {
    this.#queue.close()
    this.#waits.end(new PlaitError('CLOSED', 'the store was closed'))
  }

  /** A link takes every refusal to be about entries. */
  #reworded({ code, remoteCode, reason }: Refusal): PlaitError {
    const known = remoteCode === 'CLOSED' || remoteCode === 'ACCESS_DENIED' ? remoteCode : code
    const peer = describe(this.channel.link.peerId)
    return new PlaitError(known, `Peer ${peer} refused a file (${printable(remoteCode)}): ${printable(reason)}`)
  }
}
