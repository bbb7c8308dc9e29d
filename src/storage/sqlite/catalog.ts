import { setBounded } from '../../base/containers/maps-and-lists.js'
import { tooNew } from '../../base/errors.js'
import { ByteReader, ByteWriter } from '../../codec/bytes.js'
import { encodeText } from '../../codec/utf8.js'
import { SQLITE } from '../limits.js'
import { RowDamage } from './driver.js'
import { EAGER_MERGING, EMPTY_INDEX, HashIndex, type IndexRoot, readIndexRoot, writeIndexRoot } from './hash-index.js'
import {
  CATALOG,
  emptyHead,
  FIRST_INDEX_SLOT,
  FIRST_LOG,
  HEAD,
  LABEL,
  LABEL_COPIES,
  type Label,
  putHead,
  putLabel,
  readHead,
  readLabel,
} from './log-rows.js'
import { type Rows, SLOTS } from './rows.js'
import { nameHashOf, standInName } from './stand-in-names.js'
import { StoredLog } from './stored-log.js'

const VERSION = 2

/** The one row from which all others are found. */
export interface Root {
  lastSerial: number
  /** The first id that was never used. */
  nextId: number
  /** The first of the free ids, which are linked through their labels, or 0. */
  freeId: number
  /** The logs that are being dropped, or have an `undo`. If a process ends midway, another finishes its work. */
  unfinished: number[]
  /** Maps a name to the id that it had last. Only that space's label says whether it still has it. */
  names: IndexRoot
}

export const emptyRoot = (): Root => ({
  lastSerial: 0,
  nextId: FIRST_LOG,
  freeId: 0,
  unfinished: [],
  names: EMPTY_INDEX,
})

/** How a log stood after a commit. */
export interface LogEnd {
  serial: number
  /** Unset once the log is dropped. */
  name: string | undefined
  hasManifest: boolean
  /** The records after `end` belong to a `withRollback` that has not finished. */
  hasUndo: boolean
  end: number
  newest: Uint8Array
}

/**
 * A note of each log's end that is kept outside the database. A database that has lost its last commits is consistent
 * in itself, so nothing else could tell. The notes may be behind, or missing.
 */
export interface EndNotes {
  /** The highest serial that was noted. */
  lastSerial(): number
  all(): Iterable<[id: number, end: LogEnd]>
  get(id: number): LogEnd | undefined
  /** Called after the commit. */
  set(id: number, end: LogEnd, isNew: boolean): void
}

/** Whether a log lacks a commit that was noted: an append, the end of a `withRollback`, its manifest, or its drop. */
const isBehind = ({ committed, label }: StoredLog, noted: LogEnd): boolean =>
  noted.end > committed.end || noted.name === undefined || (noted.hasManifest && !label.manifest)

/** Finds, creates and drops the logs of one table. It caches what it reads, until `forget` is called. */
export class Catalog {
  readonly rows: Rows
  readonly #notes: EndNotes | undefined
  readonly #names: HashIndex
  readonly #logs = new Map<string, StoredLog>()
  /** Answers of `#names`, with those for absent names: a new store is looked for many times before it is created. */
  readonly #lastIds = new Map<string, number | undefined>()
  /** What the running transaction has changed, and whether each is a new log. */
  readonly #changed = new Map<StoredLog, boolean>()
  #root: Root | undefined

  constructor(rows: Rows, notes: EndNotes | undefined) {
    this.rows = rows
    this.#notes = notes
    this.#names = new HashIndex(rows, CATALOG, FIRST_INDEX_SLOT, EAGER_MERGING)
  }

  get root(): Root {
    this.#root ??= this.#readRoot()
    return this.#root
  }

  putRoot(root = this.root): void {
    this.#root = root
    this.rows.put(CATALOG, HEAD, (writer) => {
      writer.byte(VERSION).varint(root.lastSerial).varint(root.nextId).varint(root.freeId)
      writeIndexRoot(writer, root.names).list(root.unfinished, (id) => writer.varint(id))
    })
  }

  /** After a transaction that failed, or one of another connection. */
  forget(): void {
    this.#root = undefined
    this.#logs.clear()
    this.#lastIds.clear()
    this.#changed.clear()
  }

  /** After a transaction that succeeded. */
  noteEnds(): void {
    for (const [{ id, label, committed, head }, isNew] of this.#changed) {
      const { serial, name } = label
      const hasManifest = head.undo?.hasManifest ?? label.manifest !== undefined
      const { end, newest } = committed
      this.#notes?.set(id, { serial, name, hasManifest, hasUndo: head.undo !== undefined, end, newest }, isNew)
    }
    this.#changed.clear()
  }

  /** Throws `RowDamage` if any log has lost a commit that was noted. */
  checkEnds(): void {
    for (const [id] of this.#notes?.all() ?? []) this.byId(id)
  }

  /** Has every log noted anew, for notes that were lost. */
  renewNotes(): void {
    for (let id = FIRST_LOG; id < this.root.nextId; id++) {
      const log = this.byId(id)
      if (log) this.#changed.set(log, true)
    }
  }

  get(name: string): StoredLog | undefined {
    let log = this.#logs.get(name)
    if (!log) {
      const id = this.#lastIdOf(name)
      log = id === undefined ? undefined : this.byId(id)
    }
    return log?.label.name === name ? log : undefined
  }

  /** Gives nothing for a space that is free, or being emptied. */
  byId(id: number): StoredLog | undefined {
    const label = this.#labelOf(id)
    const known = label.name === undefined ? undefined : this.#logs.get(label.name)
    if (known) return known
    const log =
      label.name === undefined ? undefined : new StoredLog(this.rows, id, label, readHead(this.rows.get(id, HEAD)))
    const noted = this.#notes?.get(id)
    if (noted && (noted.serial > label.serial || (noted.serial === label.serial && log && isBehind(log, noted)))) {
      throw new RowDamage(`the last commits of space ${id} are missing`)
    }
    return log && this.#remember(log)
  }

  /** The names of the logs that have a manifest. It reads the copies of the labels, since those lie together. */
  list(): string[] {
    const { nextId } = this.root
    const names: string[] = []
    const add = ({ name, manifest }: Label): unknown => name !== undefined && manifest && names.push(name)
    let id = FIRST_LOG
    for (const { slot, reader } of this.rows.scan(LABEL_COPIES, FIRST_LOG, nextId)) {
      while (id < slot) add(this.#labelOf(id++))
      add(readLabel(reader))
      id++
    }
    while (id < nextId) add(this.#labelOf(id++))
    return names
  }

  /** The log of this name, which the caller is about to change. It is created if need be. */
  forWriting(name: string): StoredLog {
    const known = this.get(name)
    const log = known ?? this.#create(name)
    if (!this.#changed.has(log)) this.#changed.set(log, !known)
    return log
  }

  /** If a migration has left the records of this log under a stand-in name, gives them their real one. */
  renameStandIn(name: string): void {
    const log = this.get(name) ? undefined : this.get(standInName(nameHashOf(name)))
    if (!log) return
    this.#logs.delete(log.label.name as string)
    log.label.name = name
    putLabel(this.rows, log.id, log.label)
    this.addName(name, log.id)
    this.putRoot()
    this.#changed.set(this.#remember(log), false)
  }

  addName(name: string, id: number): void {
    if (this.#lastIdOf(name) === id) return
    const pair = { key: encodeText(name), value: new ByteWriter(8).varint(id).view() }
    this.root.names = this.#names.add(this.root.names, [pair])
    this.#lastIds.delete(name)
  }

  setUnfinished(id: number, isUnfinished: boolean): void {
    const others = this.root.unfinished.filter((other) => other !== id)
    this.root.unfinished = isUnfinished ? [...others, id] : others
    this.putRoot()
  }

  /** Takes a log's name and manifest away, so that it is gone at once. `emptySome` removes its rows. */
  drop(log: StoredLog): void {
    this.#logs.delete(log.label.name as string)
    log.label.name = undefined
    log.setManifest(undefined)
    this.#changed.set(log, false)
    this.setUnfinished(log.id, true)
  }

  /** One step of emptying the space of a dropped log. Tells whether another is needed. */
  emptySome(id: number): boolean {
    const most = SQLITE.deletedPerStepBytes
    return this.rows.deleteSome(id, LABEL + 1, SLOTS, most) || this.rows.deleteSome(id, 0, LABEL, most)
  }

  /** Lets a new log have a space that was emptied. The caller stores the root. */
  free(id: number): void {
    putLabel(this.rows, id, { ...this.#labelOf(id), nextFree: this.root.freeId })
    this.root.freeId = id
  }

  #create(name: string): StoredLog {
    const { root, rows } = this
    const id = root.freeId || root.nextId++
    if (root.freeId) root.freeId = this.#labelOf(id).nextFree
    const label = { serial: ++root.lastSerial, name, manifest: undefined, nextFree: 0 }
    const log = new StoredLog(rows, id, label, emptyHead())
    putLabel(rows, id, label)
    putHead(rows, id, log.head)
    this.addName(name, id)
    this.putRoot()
    return this.#remember(log)
  }

  #remember(log: StoredLog): StoredLog {
    setBounded(this.#logs, log.label.name as string, log, SQLITE.cachedLogs)
    return log
  }

  #lastIdOf(name: string): number | undefined {
    if (!this.#lastIds.has(name)) {
      const [value] = this.#names.find(this.root.names, [encodeText(name)])
      if (this.#lastIds.size >= SQLITE.cachedNames) this.#lastIds.clear()
      this.#lastIds.set(name, value && new ByteReader(value).varint())
    }
    return this.#lastIds.get(name)
  }

  #labelOf(id: number): Label {
    return readLabel(this.rows.get(id, LABEL))
  }

  #readRoot(): Root {
    const reader = this.rows.get(CATALOG, HEAD)
    checkVersion(reader)
    const [lastSerial, nextId, freeId, names] = [
      reader.varint(),
      reader.varint(),
      reader.varint(),
      readIndexRoot(reader),
    ]
    if ((this.#notes?.lastSerial() ?? 0) > lastSerial) throw new RowDamage('the newest logs are missing')
    return { lastSerial, nextId, freeId, names, unfinished: reader.list('logs', Infinity, () => reader.varint()) }
  }
}

/** For a salvage, which learns from the root row how many spaces there were. */
export function nextIdIn(reader: ByteReader): number {
  checkVersion(reader)
  reader.varint()
  return reader.varint()
}

/** Reads the first field of the root row. */
function checkVersion(reader: ByteReader): void {
  if (reader.byte() > VERSION) throw tooNew('This database')
}
