import { ignore } from '../../base/async/waiting.js'
import { onDemand } from '../../base/on-demand.js'
import { NO_BYTES } from '../../codec/bytes.js'
import type { Signer } from '../../crypto/backend.js'
import type { Log } from '../../log/log.js'
import type { Link } from '../link/link.js'
import type { Receipt } from '../receipts.js'

export const loadReceipts = onDemand('checkpoints', () => import('../receipts.js'))

/** Who this side is. */
export interface Self {
  readonly signer: Signer | undefined
  readonly isRelay: boolean
}

/** One channel's part in passing receipts on. See receipts.ts. A receipt that gets lost is sent again on the next link. */
export class ReceiptExchange {
  readonly #link: Link
  readonly #channel: number
  readonly #log: Log
  readonly #self: Self

  constructor(link: Link, channel: number, log: Log, self: Self) {
    this.#link = link
    this.#channel = channel
    this.#log = log
    this.#self = self
  }

  /** Sends this replica's own receipt. A relay also sends those that it keeps to the relays that it dials. */
  announce(): void {
    const sending = async (): Promise<void> => {
      const { storedReceipts } = await loadReceipts()
      const kept = this.#self.isRelay && this.#link.dialed ? await storedReceipts(this.#log) : []
      this.send([...(await this.#own()), ...kept])
    }
    if (this.#isOfUse) sending().catch(ignore)
  }

  send(receipts: readonly Receipt[]): void {
    if (receipts.length === 0 || !this.#isOfUse) return
    loadReceipts()
      .then(({ encodeReceipts }) => this.#call(encodeReceipts(receipts)))
      .catch(ignore)
  }

  /** Stores the receipts that the peer has. It never settles if the link closes first. */
  async pull(): Promise<void> {
    if (!this.#isOfUse) return
    const { decodeReceipts, takeReceipts } = await loadReceipts()
    await takeReceipts(this.#log, decodeReceipts(await this.#call(NO_BYTES)))
  }

  /** A request without receipts asks for all. `pass` is given those that were new here. */
  async serve(bytes: Uint8Array, pass: (receipts: readonly Receipt[]) => void): Promise<Uint8Array> {
    const { decodeReceipts, encodeReceipts, storedReceipts, takeReceipts } = await loadReceipts()
    if (bytes.length === 0) return encodeReceipts([...(await this.#own()), ...(await storedReceipts(this.#log))])
    const taken = await takeReceipts(this.#log, decodeReceipts(bytes))
    if (this.#self.isRelay) pass(taken)
    return NO_BYTES
  }

  get #isOfUse(): boolean {
    return this.#link.protocol > 1 && this.#log.state.savedCheckpoints.length > 0
  }

  async #own(): Promise<Receipt[]> {
    const { signer, isRelay } = this.#self
    const receipt = signer && (await (await loadReceipts()).ownReceipt(this.#log, signer, isRelay))
    return receipt ? [receipt] : []
  }

  #call(bytes: Uint8Array): Promise<Uint8Array> {
    return this.#link.requests.queue().call({ type: 'receipts', channel: this.#channel, bytes })
  }
}
