// How a pack from elsewhere enters a log. A page needs none of this until it syncs or restores.
import { ignore } from '../base/async/waiting.js'
import { LOCAL } from '../base/limits.js'
import type { Hash } from '../codec/cid.js'
import { type Arrival, admit } from './admit.js'
import type { Batch } from './batch.js'
import type { Entry } from './format/entry.js'
import { countOf, decodePack } from './format/pack.js'
import { verifyPack } from './format/signatures.js'
import { QueuedJob } from './jobs.js'
import type { Log } from './log.js'

const packCounts = new WeakMap<Log, number>()

/**
 * Stores a pack, unless any of it is invalid. Packs are stored in call order. Resolves to false if void entries were
 * left out because nothing needs them.
 */
export async function ingest(log: Log, pack: Uint8Array, arrival: Arrival): Promise<boolean> {
  const earlier = packCounts.get(log) ?? 0
  packCounts.set(log, earlier + 1)
  const weight = (pack.length + countOf(pack) * 256) * (earlier < LOCAL.coldPacks ? 2 : 1)
  return log.enqueue(new PackJob(log.manifest.id, pack, weight, arrival))
}

class PackJob extends QueuedJob<boolean> {
  readonly #decode: () => Entry[]
  readonly #arrival: Arrival
  #verified: Promise<Entry[]> | undefined

  /** A small pack is verified at once. A large one waits for its turn, so that many do not block the event loop. */
  constructor(log: Hash, pack: Uint8Array, weight: number, arrival: Arrival) {
    super(weight)
    this.#decode = () => decodePack(log, pack)
    this.#arrival = arrival
    if (pack.length < LOCAL.eagerPackBytes) this.prepare().catch(ignore)
  }

  override prepare(): Promise<Entry[]> {
    this.#verified ??= this.#verify()
    return this.#verified
  }

  async addTo(batch: Batch): Promise<void> {
    this.result = await admit(batch, await this.prepare(), this.#arrival)
  }

  async #verify(): Promise<Entry[]> {
    const entries = this.#decode()
    await verifyPack(entries, this.#arrival.verify)
    return entries
  }
}
