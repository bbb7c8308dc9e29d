// The pages of a machine's databases. The root and each page is a cell, as in `StoredLog`.
import { isDeepStrictEqual } from 'node:util'
import { SECRET } from '../types.js'

const copyOf = ({ root, runs }) => ({ root, runs: new Map([...runs].map(([id, cells]) => [id, [...cells]])) })

export class DiskPages {
  /** How many reads are on their way. A live query may be behind its database meanwhile. */
  reads = 0
  #byLog = new Map()

  constructor(disk) {
    this.disk = disk
  }

  of(cid) {
    if (!this.#byLog.has(cid)) this.#byLog.set(cid, { root: undefined, runs: new Map() })
    return this.#byLog.get(cid)
  }

  /** Each cell, with the function that replaces it. */
  cellsOf(cid) {
    const held = this.of(cid)
    const pages = [...held.runs.values()].flatMap((cells) =>
      cells.map((cell, at) => [cell, (damaged) => cells.splice(at, 1, damaged)]),
    )
    return [...pages, [held.root, (root) => Object.assign(held, { root })]]
  }

  hasPlainText(cid) {
    return this.cellsOf(cid).some(([cell]) => cell?.bytes && Buffer.from(cell.bytes).includes(SECRET))
  }

  drop(cid) {
    this.#byLog.delete(cid)
  }

  backUp() {
    return new Map([...this.#byLog].map(([cid, held]) => [cid, copyOf(held)]))
  }

  restore(backup) {
    this.#byLog = new Map([...backup].map(([cid, held]) => [cid, copyOf(held)]))
  }

  /** Gives a storage's `pagesOf`. Its pages answer as SQLite's do, or as IndexedDB's through `slowly`. */
  mount(isAlive, slowly) {
    const { disk } = this
    const isSynchronous = disk.pageRandom.chance(0.4)
    const [pageBytes, isAlone] = [disk.pageRandom.pick([1, 150, 600]), disk.pageRandom.chance(0.7)]
    const atOnce =
      (action) =>
      (...args) =>
        isAlive() ? action(...args) : new Promise(() => {})
    const call = isSynchronous ? atOnce : slowly
    const writing = (action) =>
      call((...args) => {
        if (disk.isFull) throw new Error('the disk is full')
        return action(...args)
      })
    const bytesOf = (cell) => {
      if (cell?.isDamaged) disk.observer.met('snapshot')
      return cell?.bytes
    }
    let users = 0
    return (cid) => {
      const held = () => this.of(cid)
      const read = call((run, first, count) => {
        const cells =
          held()
            .runs.get(run)
            ?.slice(first, first + count) ?? []
        return cells.flatMap((cell) => bytesOf(cell) ?? [])
      })
      users++
      return {
        pageBytes,
        isSynchronous,
        get isAlone() {
          return isAlone && users === 1
        },
        root: call(() => bytesOf(held().root)),
        swapRoot: writing(
          (expected, bytes) =>
            isDeepStrictEqual(held().root?.bytes, expected) && !!Object.assign(held(), { root: { bytes } }),
        ),
        read: isSynchronous ? read : (...args) => this.#counting(read(...args), isAlive),
        write: writing((run, first, pages) => {
          const cells = held().runs.get(run) ?? []
          for (const [at, bytes] of pages.entries()) cells[first + at] = { bytes }
          held().runs.set(run, cells)
        }),
        runs: call(() => [...held().runs.keys()]),
        remove: call((run) => held().runs.delete(run) || true),
        close: () => void users--,
      }
    }
  }

  async #counting(reading, isAlive) {
    if (isAlive()) this.reads++
    const pages = await reading
    if (isAlive()) this.reads--
    return pages
  }
}
