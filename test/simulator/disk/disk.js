import { DiskPages } from './pages.js'
import { StoredLog } from './stored-log.js'

const never = () => new Promise(() => {})
const copyOf = (logs) => new Map([...logs].map(([cid, log]) => [cid, log.copy()]))

/** A disk that is slow, fills up, and can go back to a backup. What it has committed outlives a process. */
export class Disk {
  isFull = false
  wasDamaged = false
  /** Unless it is set, each process draws whether its storage has pages. */
  hasPages = undefined
  /** Is called before each call lands, and may kill the process or fill the disk. */
  beforeCall = undefined
  /** Cells, as in `StoredLog`, by log. */
  snapshots = new Map()
  pages = new DiskPages(this)
  #logs = new Map()
  /** Every record that was appended, with its log. */
  #appended = []

  /** The observer is told when a record is `stored`, a read has `met` a damaged part, or entries are `quarantined` or `pruned`. */
  constructor({ clock, random, pageRandom }, observer) {
    this.pageRandom = pageRandom
    this.clock = clock
    this.random = random
    this.observer = observer
  }

  logOf(cid) {
    if (!this.#logs.has(cid)) this.#logs.set(cid, new StoredLog(cid, this.observer))
    return this.#logs.get(cid)
  }

  entriesOf(cid) {
    return this.logOf(cid).inUse
  }

  /** All that the disk holds, by the name of each part. */
  partsOf(cids) {
    const logs = [...this.#logs.values()]
    const parts = {
      records: logs.flatMap(({ visible }) => visible),
      'replaced records': logs.flatMap(({ leftovers }) => leftovers),
      metadata: logs.flatMap(({ manifest, state, rows }) => [{ bytes: manifest }, state, ...rows.values()]),
      snapshots: [...this.snapshots.values()],
      pages: cids.flatMap((cid) => this.pages.cellsOf(cid).map(([cell]) => cell)),
    }
    return Object.entries(parts).map(([name, cells]) => [
      name,
      Buffer.concat(cells.flatMap((cell) => cell?.bytes ?? [])),
    ])
  }

  /** A backup copies damage too. */
  backUp() {
    const derived = { snapshots: new Map(this.snapshots), pages: this.pages.backUp() }
    return { logs: copyOf(this.#logs), appended: [...this.#appended], ...derived }
  }

  /** Sometimes the newer snapshots or pages stay, as when only the log was restored. */
  restore({ logs, appended, snapshots, pages }) {
    this.#logs = copyOf(logs)
    this.#appended = [...appended]
    if (this.random.chance(0.5)) this.snapshots = new Map(snapshots)
    if (this.pageRandom.chance(0.5)) this.pages.restore(pages)
    for (const [cid, record] of appended) this.observer.stored(cid, record)
  }

  /** The storage of one process. Once that is dead, a call that was on its way may still land, but never returns. */
  mount(isAlive) {
    this.pages.reads = 0
    if (this.random.chance(0.3)) for (const log of this.#logs.values()) log.merged = []
    const slowly =
      (action) =>
      async (...args) => {
        if (!isAlive()) return never()
        const wait = () =>
          this.random.chance(0.3) && new Promise((done) => this.clock.after(this.random.below(8), done))
        await wait()
        if (isAlive()) this.beforeCall?.()
        if (!isAlive()) return never()
        const result = await action(...args)
        await wait()
        return isAlive() ? result : never()
      }
    const writing = (action) =>
      slowly((...args) => (this.isFull ? Promise.reject(new Error('the disk is full')) : action(...args)))
    return {
      manifest: slowly((cid) => this.logOf(cid).manifest),
      list: slowly(() => [...this.#logs.values()].flatMap(({ cid, manifest }) => (manifest ? cid : []))),
      summary: slowly((cid) => this.logOf(cid).summary()),
      find: slowly((cid, keys) => this.logOf(cid).find(keys)),
      read: slowly(async (cid, range) => await this.logOf(cid).read(range)),
      drop: slowly((cid) => {
        this.#logs.delete(cid)
        this.pages.drop(cid)
      }),
      // An app's own storage has no pages.
      pagesOf: (this.hasPages ?? this.pageRandom.chance(0.85)) ? this.pages.mount(isAlive, slowly) : undefined,
      close: slowly(() => {}),
      merge: (cid, after, record) =>
        isAlive() && this.random.chance(0.8) && !!this.logOf(cid).merged.push({ after, ...record }),
      create: writing(async (cid, manifest) => void (await Object.assign(this.logOf(cid), { manifest }))),
      append: writing(async (cid, commit) => await this.#append(cid, commit)),
      replace: writing(async (cid, commit, replaced) => await this.#replace(cid, commit, replaced)),
      reclaim: writing(() => this.#reclaim()),
      cache: {
        get: slowly((cid) => this.#snapshotOf(cid)),
        set: writing((cid, bytes) => void this.snapshots.set(cid, { bytes })),
        del: slowly((cid) => void this.snapshots.delete(cid)),
      },
    }
  }

  #snapshotOf(cid) {
    const cell = this.snapshots.get(cid)
    if (cell?.isDamaged) this.observer.met('snapshot')
    return cell?.bytes
  }

  #replace(cid, commit, replaced) {
    const stubs = this.logOf(cid).replace(commit, replaced)
    if (stubs) this.observer.pruned(cid, stubs)
    return stubs !== undefined && this.#append(cid, commit)
  }

  #reclaim() {
    if (this.random.chance(0.1)) return false
    for (const log of this.#logs.values()) log.leftovers = []
    return true
  }

  #append(cid, commit) {
    const records = this.logOf(cid).append(commit)
    for (const record of records ?? []) {
      this.#appended.push([cid, record])
      this.observer.stored(cid, record)
    }
    return records !== undefined
  }
}
