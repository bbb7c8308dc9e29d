import { hasCode, PlaitError, toPlaitError } from '../base/errors.js'
import { LOCAL, WIRE } from '../base/limits.js'
import { backOffMs } from '../base/runtime.js'
import { Turns } from '../base/turns.js'
import { Waits } from '../base/waiting.js'
import { cidToHash, type Hash, hashToCid } from '../codec/cid.js'
import { Log, type LogContext } from '../log/log.js'
import { decodeManifest, loadManifest, type Manifest } from '../log/manifest.js'
import { guarded } from '../storage/storage.js'
import { type Host, Hub } from '../sync/hub.js'
import type { LinkSettings } from '../sync/link.js'
import { type HostedContext, HostedLog } from './hosted-log.js'

export type HostingSettings = LogContext & LinkSettings & Omit<HostedContext, 'hub'>

/** Loads logs when peers ask for them, and unloads them when none does. */
export class Hosting implements Host {
  readonly hub: Hub
  readonly #settings: HostingSettings
  readonly #loaded = new Map<Hash, HostedLog>()
  readonly #turns = new Turns<Hash>()
  readonly #retries = new Map<Hash, () => void>()
  readonly #waits: Waits
  #pushing = false
  #pushAgain = false
  #closed = false

  constructor(settings: HostingSettings) {
    this.#settings = settings
    this.#waits = new Waits(settings.runtime)
    this.hub = new Hub(settings, this)
  }

  get loadedCount(): number {
    return this.#loaded.size
  }

  load(id: Hash): Promise<boolean> {
    return this.#load(id, undefined, 0)
  }

  async adopt(manifest: Manifest): Promise<void> {
    await this.#load(manifest.id, manifest, 0)
  }

  /** Loads a log, from the relays that this one dials if need be. Gives nothing if none of them has it. */
  async fetch(id: Hash): Promise<Manifest | undefined> {
    if (await this.load(id)) {
      const bytes = this.hub.hasUpstream ? await this.#wanted(id) : undefined
      if (!bytes) return undefined
      await this.adopt(decodeManifest(bytes))
    }
    const hosted = this.#loaded.get(id)
    if (!hosted) throw new PlaitError('CLOSED', 'The store could not be loaded')
    await hosted.fetched()
    return hosted.log.manifest
  }

  async storedManifest(id: Hash): Promise<Uint8Array | undefined> {
    try {
      return (await loadManifest(this.#settings.storage, hashToCid(id)))?.bytes
    } catch (error) {
      this.#report(error)
      return undefined
    }
  }

  demandChanged(id: Hash): void {
    this.#loaded.get(id)?.demandChanged()
  }

  /** Reconciles every stored log with the relays that this one dials, a few at a time. */
  async pushAll(): Promise<void> {
    this.#pushAgain = true
    if (this.#pushing) return
    this.#pushing = true
    while (this.#pushAgain && !this.#closed) {
      this.#pushAgain = false
      const cids = await guarded(() => this.#settings.storage.list()).catch((error: unknown) => this.#report(error))
      const work = async (): Promise<void> => {
        for (let cid = cids?.pop(); cid && !this.#closed; cid = cids?.pop()) await this.#push(cidToHash(cid) as Hash)
      }
      await Promise.all(Array.from({ length: LOCAL.upstreamPushes }, work))
    }
    this.#pushing = false
  }

  async close(): Promise<void> {
    this.#closed = true
    this.#waits.end(new PlaitError('CLOSED', 'The relay has stopped'))
    for (const cancel of this.#retries.values()) cancel()
    for (const id of [...this.#loaded.keys()]) this.#unload(id)
    await this.#turns.idle()
  }

  #wanted(log: Hash): Promise<Uint8Array | undefined> {
    const waiting = this.#waits.until<Uint8Array>({ timeout: LOCAL.upstreamWaitMs }, String, (resolve) =>
      this.hub.want(log, resolve),
    )
    return waiting.catch((error: unknown) => (hasCode(error, 'TIMEOUT') ? undefined : Promise.reject(error)))
  }

  async #push(id: Hash): Promise<void> {
    if (this.#loaded.has(id)) return
    await this.load(id)
    const hosted = this.#loaded.get(id)
    await hosted?.quiet()
    if (hosted && this.#loaded.get(id) === hosted && !hosted.isWanted) this.#unload(id)
  }

  #load(id: Hash, offered: Manifest | undefined, failures: number): Promise<boolean> {
    const { storage, runtime } = this.#settings
    return this.#turns.run(id, async () => {
      if (this.#loaded.has(id) || this.#closed) return false
      this.#retries.get(id)?.()
      this.#retries.delete(id)
      try {
        const stored = await loadManifest(storage, hashToCid(id))
        const manifest = stored ?? offered
        if (!manifest) return true
        if (!stored) await guarded(() => storage.create(manifest.cid, manifest.bytes))
        const log = await Log.open(this.#settings, manifest)
        if (this.#closed) await log.close()
        else this.#loaded.set(id, new HostedLog(log, { ...this.#settings, hub: this.hub }, () => this.#unload(id)))
      } catch (error) {
        if (failures === 0) this.#report(error)
        if (this.#closed || this.hub.demandFor(id) === WIRE.hops) return false
        const retry = async (): Promise<void> => {
          if (await this.#load(id, offered, failures + 1)) this.hub.askHolders(id)
        }
        this.#retries.set(id, runtime.setTimer(backOffMs(runtime, failures), retry))
      }
      return false
    })
  }

  #unload(id: Hash): void {
    const hosted = this.#loaded.get(id)
    this.#loaded.delete(id)
    const stopping = hosted?.stop()
    void this.#turns.run(id, async () => stopping)
  }

  #report(error: unknown): undefined {
    if (!this.#closed) this.#settings.report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot load a store'))
  }
}
