import { PlaitError } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'
import { type Binary, ByteWriter, NO_BYTES } from '../codec/bytes.js'
import { type Hash, hashToCid } from '../codec/cid.js'
import type { Signer } from '../crypto/backend.js'
import type { IndexRow } from '../storage/storage.js'
import type { Archive } from './archive.js'
import { createEntry, DATA, type Entry, signedMessage } from './entry.js'
import { weightOf } from './pack.js'
import { INDEX_ROW_BYTES, type Place, writeIndexRow } from './place.js'
import { LogRecord } from './record.js'

/** Who writes the local entries of a batch, and when. */
export interface Authorship {
  signer: Signer
  nonce: Binary
  now: number
}

/** A record and the link that brought it. Records written on this device have no source. */
export interface Arrival {
  record: LogRecord
  source: object | undefined
}

interface Run {
  start: number
  entries: Entry[]
  weight: number
  /** Set while the run holds local writes, which are signed once, at the end. */
  signer: Signer | undefined
  source: object | undefined
}

/** The entries of one commit, laid over the log without changing it, so that a failed commit leaves no trace. */
export class Batch {
  end: number
  readonly #archive: Archive
  readonly #runs: Run[] = []
  readonly #added = new Map<Hash, Place>()
  /** Stored entries that were looked up as parents. */
  readonly #found = new Map<Hash, Place>()
  readonly #newHeads = new Map<Hash, Place>()
  readonly #formerHeads = new Set<Hash>()

  constructor(archive: Archive) {
    this.#archive = archive
    this.end = archive.state.end
  }

  get headCount(): number {
    return this.#archive.state.heads.size - this.#formerHeads.size + this.#newHeads.size
  }

  heads(): [Hash, Place][] {
    const { heads } = this.#archive.state
    const kept =
      heads.size === this.#formerHeads.size ? [] : [...heads].filter(([hash]) => !this.#formerHeads.has(hash))
    return [...kept, ...this.#newHeads]
  }

  /** Adds a local entry on top of all heads, after folding them with empty entries if they are too many. */
  write(payload: Uint8Array, author: Authorship): Entry {
    const heads = this.heads()
    let parents = heads.slice(0, FORMAT.parents)
    for (let next = parents.length; next < heads.length; next += FORMAT.parents - 1) {
      const { hash } = this.#compose(NO_BYTES, parents, author)
      parents = [[hash, this.#placeOf(hash) as Place], ...heads.slice(next, next + FORMAT.parents - 1)]
    }
    return this.#compose(payload, parents, author)
  }

  /** Adds those entries of a verified pack that the log lacks, or throws and adds none. */
  async admit(entries: readonly Entry[], source: object): Promise<void> {
    const stored = await this.#lookUp(entries)
    const fresh = entries.filter(({ hash }) => !stored.has(hash) && !this.#placeOf(hash))
    const earlier = new Map<Hash, Entry>()
    for (const entry of fresh) {
      checkClocks(entry, (parent) => earlier.get(parent) ?? this.#placeOf(parent))
      earlier.set(entry.hash, entry)
    }
    if (fresh.length === 0) return
    const run: Run = { start: this.end, entries: [], weight: 0, signer: undefined, source }
    this.#runs.push(run)
    for (const entry of fresh) this.#add(run, entry)
  }

  /** Signs the local runs, and gives what storage must keep. */
  async seal(): Promise<{ arrivals: Arrival[]; index: IndexRow[] }> {
    const arrivals: Arrival[] = []
    const positionOf = (hash: Hash): number => (this.#placeOf(hash) as Place).position
    for (const { start, entries, signer, source } of this.#runs) {
      const last = entries[entries.length - 1]
      if (signer) last.signature = await signer.sign(signedMessage(last.hash))
      arrivals.push({ record: LogRecord.ofEntries(this.#archive.manifest.id, start, entries, positionOf), source })
    }
    const rows = new ByteWriter(this.#added.size * INDEX_ROW_BYTES)
    return { arrivals, index: Array.from(this.#added, ([hash, place]) => writeIndexRow(rows, hash, place)) }
  }

  #placeOf(hash: Hash): Place | undefined {
    return this.#added.get(hash) ?? this.#archive.state.heads.get(hash) ?? this.#found.get(hash)
  }

  /**
   * Finds which entries are stored already, and the places of stored parents. The child of a head or of a new entry
   * cannot be stored, so a pack that extends the log needs no look-up at all.
   */
  async #lookUp(entries: readonly Entry[]): Promise<Set<Hash>> {
    const { heads } = this.#archive.state
    const unstored = new Set<Hash>()
    const unsure = new Set<Hash>()
    const isChildless = (hash: Hash): boolean => unstored.has(hash) || heads.has(hash) || this.#added.has(hash)
    for (const { hash, parents } of entries) {
      if (heads.size === 0 || parents.some(isChildless)) unstored.add(hash)
      else unsure.add(hash)
      for (const parent of parents) if (!isChildless(parent)) unsure.add(parent)
    }
    const stored = new Set<Hash>()
    if (unsure.size === 0) return stored
    const hashes = [...unsure]
    for (const [index, place] of (await this.#archive.locate(hashes)).entries()) {
      if (!place) continue
      stored.add(hashes[index])
      this.#found.set(hashes[index], place)
    }
    return stored
  }

  #compose(payload: Uint8Array, parents: readonly [Hash, Place][], { signer, nonce, now }: Authorship): Entry {
    let time = Math.max(0, Math.floor(now) || 0)
    let depth = 0
    const { stranded, latestTime } = this.#archive.state.wounds
    if (stranded.length > 0) time = Math.max(time, latestTime + 1)
    for (const [, place] of parents) {
      time = Math.max(time, place.time)
      depth = Math.max(depth, place.depth)
    }
    const entry = createEntry(this.#archive.manifest.id, {
      kind: DATA,
      writer: signer.publicKey,
      nonce,
      time: Math.min(time, FORMAT.clock),
      depth: depth + 1,
      parents: parents.map(([hash]) => hash).sort(),
      payload,
    })
    let run = this.#runs.at(-1)
    const fits = run && run.entries.length < FORMAT.packEntries && run.weight + weightOf(entry) <= FORMAT.packWeight
    if (!run || !fits || run.signer !== signer) {
      run = { start: this.end, entries: [], weight: 0, signer, source: undefined }
      this.#runs.push(run)
    }
    this.#add(run, entry)
    return entry
  }

  #add(run: Run, entry: Entry): void {
    const place = { position: this.end++, depth: entry.depth, time: entry.time }
    for (const parent of entry.parents) {
      if (!this.#newHeads.delete(parent) && this.#archive.state.heads.has(parent)) this.#formerHeads.add(parent)
    }
    this.#added.set(entry.hash, place)
    this.#newHeads.set(entry.hash, place)
    run.entries.push(entry)
    run.weight += weightOf(entry)
  }
}

/** The order rule. It reads the parents and never this device's clock, so every replica gives one verdict. */
function checkClocks(entry: Entry, find: (hash: Hash) => Omit<Place, 'position'> | undefined): void {
  let deepest = 0
  for (const hash of entry.parents) {
    const parent = find(hash)
    if (!parent) {
      throw new PlaitError(
        'MISSING_PARENT',
        `entry ${hashToCid(entry.hash)} needs ${hashToCid(hash)}, which is not here`,
      )
    }
    if (entry.time < parent.time) throw invalid(entry, 'is dated before one of its parents')
    deepest = Math.max(deepest, parent.depth)
  }
  if (entry.depth !== deepest + 1) throw invalid(entry, `has depth ${entry.depth} instead of ${deepest + 1}`)
}

function invalid(entry: Entry, problem: string): PlaitError {
  return new PlaitError('INVALID_ENTRY', `entry ${hashToCid(entry.hash)} ${problem}`)
}
