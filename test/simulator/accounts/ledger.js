import { decodeManifest } from './model/format.js'
import { Graph } from './model/membership.js'

/** Longer than a device takes from storing an entry to acting on it, or from signing a statement to storing it. */
const REACTION_MS = 100

/** What has happened in a world, as seen from outside the product: what disks have stored, and what apps were told. */
export class Ledger {
  /** A `Graph` for each log, by CID. Its entries also have `storedAt`, the time at which each machine first stored them. */
  logs = new Map()
  /** The acknowledged writes, each with its `log`, `entry` and `device`, and when it was `calledAt`. */
  writes = []
  /** The keys of the devices and accounts that an app asked to remove, or to give another role. */
  asked = new Set()
  /** The keys of the devices that were to be removed with all that they added, under any of their certificates. */
  askedWithAdded = new Set()
  /** The hashes of the entries and the ids of the statements that the rogue signed. */
  byRogue = new Set()
  /** The machine that first stored each statement in any log, and when, by id. */
  origins = new Map()
  #statements = new Map()

  constructor(clock) {
    this.clock = clock
  }

  /** Throws if an entry is invalid. */
  stored(machine, cid, entries) {
    if (!this.logs.has(cid)) {
      const graph = new Graph(decodeManifest(machine.disk.logOf(cid).manifest), this.#statements)
      this.logs.set(cid, Object.assign(graph, { cid }))
    }
    const log = this.logs.get(cid)
    for (const stored of entries) {
      const flaw = !log.entries.has(stored.hash) && log.add(stored)
      if (flaw) throw new Error(`${machine.name} stored an entry that ${flaw}`)
      const entry = log.entries.get(stored.hash)
      entry.storedAt ??= new Map()
      if (!entry.storedAt.has(machine)) entry.storedAt.set(machine, this.clock.now)
      if (entry.id && !this.origins.has(entry.id)) this.origins.set(entry.id, { machine, time: this.clock.now })
    }
  }

  logsOf(kind) {
    return [...this.logs.values()].filter(({ manifest }) => manifest.kind === kind)
  }

  /** The log that has the keys and all statements of this one. */
  homeOf({ manifest }) {
    return [...this.logs.values()].find((log) => log.manifest.id === manifest.workspace)
  }

  isHonest({ id, hash }) {
    return !this.byRogue.has(id ?? hash)
  }

  /** Whether a machine had an entry early enough to have acted on it at that time. */
  knew(machine, entry, time) {
    return entry.storedAt.get(machine) <= time - REACTION_MS
  }
}

export const heldBy = ({ disk }, log) => log.viewOf(disk.entriesOf(log.cid).keys())
