// The problem: SQLite keeps processes apart with POSIX locks, and a process loses all its locks on a file when it closes
// any descriptor of that file. An app that copies its own directory does just that. The next process to open the
// database would take itself to be alone, and would delete the write-ahead log that the app is still writing to.
//
// So the users of a directory keep a register, in a file that nobody locks:
// 1. Each has a slot, and holds a lock on that slot's own file. It counts as running while it holds the lock, or else
//    still has that file open, which the operating system can tell.
// 2. Only one uses the database at a time. It raises its flag, reads all flags, and backs off if another is raised. A
//    turn is synchronous, so a process that waits for a child, or for anything else, never keeps others out.
// 3. Whoever joins, or replaces the database, changes the epoch. The others then connect anew before their next turn.
// 4. Only the last one to leave lets SQLite delete the write-ahead log (see database-files.ts).
//
// SQLite's own locks stay in use beneath all this, so deleting the register costs no write either.
import { execFileSync } from 'node:child_process'
import { randomInt } from 'node:crypto'
import { closeSync, constants, fstatSync, openSync, readSync, statSync, truncateSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { PlaitError, printable } from '../../base/errors.js'
import { SQLITE } from '../../base/limits.js'
import { isBusy, isDamage, type SqliteDriver } from '../sqlite/driver.js'
import { openSqlite } from './drivers.js'

/** The register is the epoch, and then these four words for each slot. A free slot has 0 for its owner. */
const [FLAG, OWNER, PID, DESCRIPTOR] = [0, 1, 2, 3]
const WORDS = 4
const RECORD_BYTES = WORDS * Uint32Array.BYTES_PER_ELEMENT
/** The slot of the one user that is not `shared`. */
const SOLE_SLOT = 0
const SLOTS = Array.from({ length: SQLITE.processes }, (_, slot) => slot)

const newWord = (): number => randomInt(1, 2 ** 32)

export function locked(path: string, reason = 'is in use by another peer or relay'): PlaitError {
  const advice = 'Stop that one first, choose another directory, or open this one with `shared: true`'
  return new PlaitError('LOCKED', `${printable(path)} ${reason}. ${advice}`)
}

/** Gives nothing if someone holds the lock. SQLite takes it, since Node has no call for that. */
export function tryLock(path: string, waitMs = 0, mayRetry = true): SqliteDriver | undefined {
  const driver = openSqlite(path, 'lock')
  try {
    driver.exec(`PRAGMA busy_timeout = ${waitMs}; PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE`)
    return driver
  } catch (error) {
    driver.close()
    if (isBusy(error)) return undefined
    if (!isDamage(error) || !mayRetry) throw error
    truncateSync(path)
    return tryLock(path, waitMs, false)
  }
}

/** Whether a process has this file open. Windows never takes a lock from a process that is running, so it is not asked. */
function hasOpen(pid: number, descriptor: number, path: string): boolean {
  try {
    if (process.platform === 'win32') return false
    if (pid !== process.pid && process.platform !== 'linux') {
      process.kill(pid, 0)
      return execFileSync('lsof', ['-t', '--', path], { encoding: 'utf8' }).split('\n').includes(String(pid))
    }
    const open = pid === process.pid ? fstatSync(descriptor) : statSync(`/proc/${pid}/fd/${descriptor}`)
    const file = statSync(path)
    return open.ino === file.ino && open.dev === file.dev
  } catch {
    return false
  }
}

/** This user's place among those of one directory. */
export class Processes {
  readonly owner = newWord()
  /** This and `epoch` are as of the last `look` or turn. */
  isAlone = true
  epoch = 0
  /** Set whenever a look finds that others are there, or have been. */
  hasNews = false
  readonly #directory: string
  readonly #register: number
  readonly #words = new Uint32Array((1 + SQLITE.processes) * WORDS)
  readonly #bytes = new Uint8Array(this.#words.buffer)
  readonly #own = new Uint32Array(WORDS)
  readonly #ownBytes = new Uint8Array(this.#own.buffer)
  #slot = -1
  #lock: SqliteDriver | undefined

  /** Throws `LOCKED` if the directory has another user, unless this one is `shared`. */
  constructor(directory: string, isShared: boolean) {
    this.#directory = directory
    this.#register = openSync(join(directory, 'processes'), constants.O_RDWR | constants.O_CREAT, 0o600)
    try {
      const hasSlot = (isShared ? SLOTS.slice(1) : [SOLE_SLOT]).some((slot) => this.#take(slot))
      this.removeEnded()
      if (isShared && !hasSlot) throw locked(directory, `is in use by ${SLOTS.length - 1} others, which is the limit`)
      if (!isShared && !(hasSlot && this.isAlone)) throw locked(directory)
    } catch (error) {
      this.leave()
      throw error
    }
  }

  /** If this gives true, nobody else uses the database until `endTurn`. */
  tryTurn(): boolean {
    this.#setFlag(1)
    this.look()
    if (this.isAlone || !this.#others().some((slot) => this.#word(slot, FLAG))) return true
    this.endTurn()
    return false
  }

  endTurn(): void {
    this.#setFlag(0)
  }

  /** Makes the others connect anew. Call it within a turn. */
  newEpoch(): void {
    this.epoch = newWord()
    this.#write(new Uint8Array(Uint32Array.of(this.epoch).buffer), 0)
  }

  look(): void {
    this.#bytes.fill(0, readSync(this.#register, this.#bytes, 0, this.#bytes.length, 0))
    this.isAlone = true
    for (const slot of SLOTS) if (slot !== this.#slot && this.#word(slot, OWNER) !== 0) this.isAlone = false
    this.hasNews ||= !this.isAlone || this.epoch !== this.#words[0]
    this.epoch = this.#words[0]
  }

  /** Frees the slots of processes that were killed, and so lowers their flags. */
  removeEnded(): void {
    this.look()
    for (const slot of this.#others()) this.#lockIfFree(slot)?.close()
    this.look()
  }

  isRunning(owner: number): boolean {
    this.removeEnded()
    return owner === this.owner || this.#others().some((slot) => this.#word(slot, OWNER) === owner)
  }

  leave(): void {
    if (this.#lock) {
      this.#clear(this.#slot)
      closeSync(this.#own[DESCRIPTOR])
      this.#lock.close()
    }
    closeSync(this.#register)
  }

  #take(slot: number): boolean {
    // Another process may be holding the lock for a moment, only to see whether it is free.
    this.#lock = this.#lockIfFree(slot, slot === SOLE_SLOT ? SQLITE.lockWaitMs : 0)
    if (!this.#lock) return false
    this.#slot = slot
    this.#own.set([0, this.owner, process.pid, openSync(this.#lockFile(slot), 'r')])
    this.endTurn()
    return true
  }

  /** Gives the lock of a slot that nobody who is running has, and clears the slot. */
  #lockIfFree(slot: number, waitMs = 0): SqliteDriver | undefined {
    const path = this.#lockFile(slot)
    const lock = tryLock(path, waitMs)
    if (!lock) return undefined
    this.look()
    if (this.#word(slot, OWNER) !== 0 && hasOpen(this.#word(slot, PID), this.#word(slot, DESCRIPTOR), path)) {
      lock.close()
      return undefined
    }
    this.#clear(slot)
    return lock
  }

  #lockFile(slot: number): string {
    return join(this.#directory, `lock-${slot}`)
  }

  #others(): number[] {
    return SLOTS.filter((slot) => slot !== this.#slot && this.#word(slot, OWNER) !== 0)
  }

  #word(slot: number, field: number): number {
    return this.#words[(1 + slot) * WORDS + field]
  }

  #setFlag(flag: number): void {
    this.#own[FLAG] = flag
    this.#write(this.#ownBytes, (1 + this.#slot) * RECORD_BYTES)
  }

  #clear(slot: number): void {
    this.#write(new Uint8Array(RECORD_BYTES), (1 + slot) * RECORD_BYTES)
  }

  #write(bytes: Uint8Array, position: number): void {
    try {
      writeSync(this.#register, bytes, 0, bytes.length, position)
    } catch {
      // Some file systems refuse even to overwrite when they are full. Reads must go on, under SQLite's locks alone.
    }
  }
}
