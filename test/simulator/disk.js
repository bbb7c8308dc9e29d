import { cidToHash } from '../../dist/codec/cid.js'
import { MemoryStorage } from '../../dist/index.js'
import { LogRecord } from '../../dist/log/record.js'
import { pageOf } from '../../dist/storage/storage.js'

const never = () => new Promise(() => {})

/** A disk that is slow, fills up, and can go back to a backup. What it has committed outlives a process. */
export class Disk {
  isFull = false
  #storage = new MemoryStorage()
  #journal = []
  #snapshots = new Map()
  /** The entries that it holds, by log and hash. */
  #entries = new Map()
  /** The merged records of each log, which stand in for those that they cover. */
  #merged = new Map()

  constructor(clock, random, stored) {
    this.clock = clock
    this.random = random
    this.stored = stored
  }

  entriesOf(cid) {
    if (!this.#entries.has(cid)) this.#entries.set(cid, new Map())
    return this.#entries.get(cid)
  }

  backUp() {
    return { journal: [...this.#journal], snapshots: new Map(this.#snapshots) }
  }

  /** Sometimes the newer snapshots stay, as when only the log was restored. */
  async restore({ journal, snapshots }) {
    this.#storage = new MemoryStorage()
    this.#journal = []
    this.#entries = new Map()
    this.#merged = new Map()
    if (this.random.chance(0.5)) this.#snapshots = new Map(snapshots)
    for (const change of journal) await this.#change(...change)
  }

  /** The storage of one process. Once that is dead, a call that was on its way may still land, but never returns. */
  mount(isAlive) {
    if (this.random.chance(0.3)) this.#merged = new Map()
    const slowly =
      (action) =>
      async (...args) => {
        if (!isAlive()) return never()
        const wait = () =>
          this.random.chance(0.3) && new Promise((done) => this.clock.after(this.random.below(8), done))
        await wait()
        if (!isAlive()) return never()
        const result = await action(...args)
        await wait()
        return isAlive() ? result : never()
      }
    const writing = (action) =>
      slowly((...args) => (this.isFull ? Promise.reject(new Error('the disk is full')) : action(...args)))
    const reads = ['manifest', 'list', 'summary', 'find', 'drop', 'close']
    return {
      ...Object.fromEntries(reads.map((name) => [name, slowly((...args) => this.#storage[name](...args))])),
      read: slowly((...args) => this.#read(...args)),
      merge: (cid, after, record) =>
        isAlive() &&
        this.random.chance(0.8) &&
        !!this.#merged.set(cid, [...(this.#merged.get(cid) ?? []), [after, record]]),
      create: writing((...args) => this.#change('create', ...args)),
      append: writing((...args) => this.#change('append', ...args)),
      cache: {
        get: slowly((key) => this.#snapshots.get(key)),
        set: writing((key, bytes) => void this.#snapshots.set(key, bytes)),
        del: slowly((key) => void this.#snapshots.delete(key)),
      },
    }
  }

  async #read(cid, range) {
    let records = await this.#storage.read(cid, { after: 0, upTo: Infinity, reverse: false, maxBytes: Infinity })
    for (const [after, merged] of this.#merged.get(cid) ?? []) {
      records = records.flatMap((record) =>
        record.end === merged.end ? merged : record.end > after && record.end < merged.end ? [] : record,
      )
    }
    return pageOf(records, range)
  }

  async #change(method, cid, argument) {
    const result = await this.#storage[method](cid, argument)
    if (result === false) return false
    this.#journal.push([method, cid, argument])
    for (const stored of argument.records ?? []) {
      const record = LogRecord.parse(cidToHash(cid), stored)
      for (const entry of record.entries) {
        if (this.entriesOf(cid).has(entry.hash)) throw new Error('An entry was stored twice')
        this.entriesOf(cid).set(entry.hash, entry)
      }
      this.stored(cid, record)
    }
    return result
  }
}
