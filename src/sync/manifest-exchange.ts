import { SetMap } from '../base/containers/maps-and-lists.js'
import { SYNC, WIRE } from '../base/sync-limits.js'
import type { Hash } from '../codec/cid.js'
import type { Link } from './link/link.js'

/** Called when peers begin to wait for a manifest. Its result is called when none does. */
type Watch = (log: Hash) => (() => void) | undefined

/**
 * A relay of protocol 1 closes the link, with all its other stores, if it gets a manifest that it cannot read. A device
 * tells its app. Such a relay is known only by its name. A manifest's version is its first field, and so its fourth byte.
 */
const wouldFailOn = ({ protocol, peerId }: Link, manifest: Uint8Array): boolean =>
  protocol < 2 && manifest[3] > 1 && /^relay-[0-9a-f]{16}$/.test(peerId)

/** Who is waiting for which manifest: callers on this device, and peers whose question had no answer yet. */
export class ManifestExchange {
  readonly #callers = new SetMap<Hash, (bytes: Uint8Array) => void>()
  readonly #askers = new SetMap<Hash, Link>()
  readonly #questions = new Map<Link, Set<Hash>>()
  readonly #watches = new Map<Hash, (() => void) | undefined>()
  #count = 0
  readonly #watch: Watch | undefined

  constructor(watch?: Watch) {
    this.#watch = watch
  }

  isWantedHere(log: Hash): boolean {
    return this.#callers.has(log)
  }

  wanted(includingPeers: boolean): Set<Hash> {
    return new Set([...this.#callers.keys(), ...(includingPeers ? this.#askers.keys() : [])])
  }

  wait(log: Hash, callback: (bytes: Uint8Array) => void): () => void {
    this.#callers.add(log, callback)
    return () => this.#callers.delete(log, callback)
  }

  /** Notes a peer's `want`, and tells whether it is new. A link that has too many open forgets its oldest. */
  asked(link: Link, log: Hash): boolean {
    const questions = this.#questions.get(link) ?? new Set()
    if (questions.has(log)) return false
    this.#questions.set(link, questions.add(log))
    if (!this.#askers.has(log)) this.#watches.set(log, this.#watch?.(log))
    this.#askers.add(log, link)
    const [oldest] = questions
    if (questions.size > (++this.#count > SYNC.wants ? SYNC.fewWants : WIRE.wantsPerLink)) this.#drop(link, oldest)
    return true
  }

  /** `bytes` must hash to `log`. */
  found(log: Hash, bytes: Uint8Array): void {
    for (const link of this.#askers.get(log)) {
      this.#drop(link, log)
      if (!wouldFailOn(link, bytes)) link.sendManifest(bytes)
    }
    for (const callback of this.#callers.get(log)) callback(bytes)
  }

  forget(link: Link): void {
    for (const log of this.#questions.get(link) ?? []) this.#drop(link, log)
    this.#questions.delete(link)
  }

  #drop(link: Link, log: Hash): void {
    if (this.#questions.get(link)?.delete(log)) this.#count--
    this.#askers.delete(log, link)
    if (this.#askers.has(log)) return
    this.#watches.get(log)?.()
    this.#watches.delete(log)
  }
}
