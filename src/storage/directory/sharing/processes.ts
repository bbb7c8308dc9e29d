// The problem: SQLite keeps processes apart with POSIX locks, and a process loses all its locks on a file when it closes
// any descriptor of that file. An app that copies its own directory does just that. The next process to open the
// database would take itself to be alone, and would delete the write-ahead log that the app is still writing to.
//
// So the users of a directory keep a register, in a file that nobody locks:
// 1. Each has a slot, and holds a lock on that slot's own file. It counts as running while it holds the lock, or else
//    still has the register open, which the operating system can tell.
// 2. Only one uses the database at a time. It raises its flag, reads all flags, and backs off if another is raised. A
//    turn is synchronous, so a process that waits for a child, or for anything else, never keeps others out.
// 3. Whoever joins, or replaces the database, changes the epoch. The others then connect anew before their next turn.
// 4. Only the last one to leave lets SQLite delete the write-ahead log (see database-files.ts).
// 5. One whose register or lock file is deleted joins again. Until then, the other of the two shows that it is running.
import { randomInt } from 'node:crypto'
import { existsSync, fstatSync, type Stats, statSync } from 'node:fs'
import { join } from 'node:path'
import { PlaitError, printable } from '../../../base/errors.js'
import { SQLITE } from '../../limits.js'
import { type Lock, tryLock } from './lock-file.js'
import { emptyRecord, FIELD, Register } from './register.js'

/** The slot of the one user that is not `shared`. */
const SOLE_SLOT = 0
const SLOTS = Array.from({ length: SQLITE.processes }, (_, slot) => slot)
const SHARED_SLOTS = SLOTS.slice(1)
/** Stands for an owner that holds its lock, and has yet to notice that the register was deleted. */
const UNKNOWN_OWNER = 1

let isCommand = false

/** From now on, the `shared` peers of this process keep nobody out. So an app can start while a command is running. */
export function runAsCommand(): void {
  isCommand = true
}

const newWord = (): number => randomInt(UNKNOWN_OWNER + 1, 2 ** 32)

function isAt(path: string, file: Stats | undefined): boolean {
  const found = statSync(path, { throwIfNoEntry: false })
  return found !== undefined && found.ino === file?.ino && found.dev === file.dev
}

/** Whether a process has this file open. Windows never takes a lock from a process that is running, so it is not asked. */
function hasOpen(pid: number, descriptor: number, path: string): boolean {
  try {
    if (process.platform === 'win32' || pid === 0) return false
    if (pid === process.pid) return isAt(path, fstatSync(descriptor))
    if (process.platform === 'linux') return isAt(path, statSync(`/proc/${pid}/fd/${descriptor}`))
    process.kill(pid, 0)
    const { execFileSync } = process.getBuiltinModule('node:child_process')
    return execFileSync('lsof', ['-t', '--', path], { encoding: 'utf8' }).split('\n').includes(String(pid))
  } catch {
    return false
  }
}

export interface Joining {
  /** The directory as the user knows it, for messages. */
  name: string
  /** Unset for a user that has no such option, such as a relay. */
  shared: boolean | undefined
}

/** This user's place among those of one directory. */
export class Processes {
  readonly owner = newWord()
  /** This user's record. The others see a change to it with the start or the end of a turn. */
  readonly own = emptyRecord()
  register: Register
  /** The slots of the other users. This and `epoch` are as of the last `look` or turn. */
  others: number[] = []
  epoch = 0
  /** Counts the looks that found that others are there, or have been. */
  sightings = 0
  readonly #directory: string
  readonly #name: string
  readonly #registerPath: string
  readonly #directoryFile: Stats
  #slot = -1
  #lock: Lock | undefined
  #lockFile: Stats | undefined

  /** Throws `LOCKED` if the directory has another user, unless this one is `shared`. */
  constructor(directory: string, { name, shared }: Joining) {
    this.#directory = directory
    this.#directoryFile = statSync(directory)
    this.#name = printable(name)
    this.#registerPath = join(directory, 'processes')
    this.register = new Register(this.#registerPath)
    this.own[FIELD.isCommand] = Number(isCommand && shared === true)
    try {
      this.#lookAtNewRegister()
      this.#join(shared ? SHARED_SLOTS : [SOLE_SLOT])
      const holder = this.others.find((slot) => !this.register.get(slot, FIELD.isCommand))
      if (shared && !this.#lock) throw this.#tooMany()
      if (!shared && (!this.#lock || holder !== undefined)) throw this.#locked(holder ?? SOLE_SLOT, shared === false)
    } catch (error) {
      this.leave()
      throw error
    }
  }

  get isAlone(): boolean {
    return this.others.length === 0
  }

  /** Whether another user has the database open. */
  get areOthersConnected(): boolean {
    return this.others.some((slot) => this.register.get(slot, FIELD.isConnected))
  }

  /** If this gives true, nobody else uses the database until `endTurn`. */
  tryTurn(): boolean {
    this.#setFlag(1)
    this.look()
    if (!this.others.some((slot) => this.register.get(slot, FIELD.flag))) return true
    this.endTurn()
    return false
  }

  endTurn(): void {
    this.#setFlag(0)
  }

  /** Makes the others connect anew. Call it within a turn. */
  newEpoch(): void {
    this.epoch = newWord()
    this.register.setEpoch(this.epoch)
  }

  look(): void {
    const { register } = this
    register.read()
    this.others = register.taken.filter((slot) => slot !== this.#slot)
    if (!this.isAlone || this.epoch !== register.epoch) this.sightings++
    this.epoch = register.epoch
  }

  /** Frees the slots of processes that were killed, and so lowers their flags. */
  removeEnded(): void {
    this.look()
    if (this.isAlone || !isAt(this.#directory, this.#directoryFile)) return
    for (const slot of this.others) this.#lockIfFree(slot)?.close()
    this.look()
  }

  isRunning(owner: number): boolean {
    this.removeEnded()
    const owners = this.others.map((slot) => this.register.get(slot, FIELD.owner))
    return owner === this.owner || owners.includes(owner) || owners.includes(UNKNOWN_OWNER)
  }

  /**
   * Joins again if this user's files were deleted. Throws if the whole directory has gone, since its path may lead to
   * another one by now. Call it outside a turn.
   */
  checkFiles(): void {
    const hasRegister = isAt(this.#registerPath, fstatSync(this.register.descriptor))
    const hasLock = isAt(this.#lockPath(this.#slot), this.#lockFile)
    if (hasRegister && hasLock) return
    if (!isAt(this.#directory, this.#directoryFile)) {
      const message = `${this.#name} was moved or deleted while it was open. Stop, and open it where it is now`
      throw new PlaitError('STORAGE_FAILED', message)
    }
    if (!hasRegister) {
      const deleted = this.register
      this.register = new Register(this.#registerPath)
      deleted.close()
      this.sightings++
    }
    this.#lookAtNewRegister()
    if (!hasLock && this.#lock) {
      const deleted = this.#lock
      this.#lock = tryLock(this.#lockPath(this.#slot), SQLITE.lockWaitMs)
      deleted.close()
    }
    const isOwnSlot = [0, UNKNOWN_OWNER, this.owner].includes(this.register.get(this.#slot, FIELD.owner))
    if (this.#lock && isOwnSlot) this.#enter(this.#slot)
    else this.#join(SHARED_SLOTS)
    if (!this.#lock) throw this.#tooMany()
  }

  leave(): void {
    if (this.#lock) this.register.setRecord(this.#slot, emptyRecord())
    this.#lock?.close()
    this.register.close()
  }

  /** Takes the first of these slots that is free, if any is. */
  #join(slots: readonly number[]): void {
    this.#lock?.close()
    this.#slot = -1
    for (const slot of slots) {
      // Another process may be holding the lock for a moment, only to see whether it is free.
      this.#lock = this.#lockIfFree(slot, slot === SOLE_SLOT ? SQLITE.lockWaitMs : 0)
      if (!this.#lock) continue
      this.#enter(slot)
      break
    }
    this.removeEnded()
  }

  #enter(slot: number): void {
    this.#slot = slot
    this.#lockFile = statSync(this.#lockPath(slot))
    this.own.set([0, this.owner, process.pid, this.register.descriptor])
    this.endTurn()
  }

  /** A register without an epoch may have taken the place of one with users. Their locks tell. */
  #lookAtNewRegister(): void {
    this.look()
    if (this.epoch !== 0) return
    for (const slot of SLOTS.filter((each) => each !== this.#slot && existsSync(this.#lockPath(each)))) {
      const lock = tryLock(this.#lockPath(slot))
      lock?.close()
      this.look()
      if (!lock && !this.others.includes(slot)) this.register.set(slot, FIELD.owner, UNKNOWN_OWNER)
    }
  }

  /** Gives the lock of a slot that nobody who is running has, and clears the slot. */
  #lockIfFree(slot: number, waitMs = 0): Lock | undefined {
    const { register } = this
    const lock = tryLock(this.#lockPath(slot), waitMs)
    if (!lock) return undefined
    this.look()
    const [pid, descriptor] = [register.get(slot, FIELD.pid), register.get(slot, FIELD.descriptor)]
    // A worker thread that has ended, or an earlier process with this pid, may have had the same descriptor.
    const isOwn = pid === process.pid && descriptor === register.descriptor
    if (this.others.includes(slot) && !isOwn && hasOpen(pid, descriptor, this.#registerPath)) {
      lock.close()
      return undefined
    }
    register.setRecord(slot, emptyRecord())
    return lock
  }

  #locked(slot: number, canShare: boolean): PlaitError {
    const pid = this.register.get(slot, FIELD.pid)
    const known = pid === process.pid ? 'another peer or relay in this process' : 'another process'
    const advice = `Stop that one first, or choose another directory${canShare ? '. A peer with `shared: true` can run beside it' : ''}`
    return new PlaitError('LOCKED', `${this.#name} is in use by ${pid ? known : 'another peer or relay'}. ${advice}`)
  }

  #tooMany(): PlaitError {
    return new PlaitError('LOCKED', `${this.#name} is in use by ${SHARED_SLOTS.length} others, which is the limit`)
  }

  #lockPath(slot: number): string {
    return join(this.#directory, `lock-${slot}`)
  }

  #setFlag(flag: number): void {
    this.own[FIELD.flag] = flag
    if (this.#lock) this.register.setRecord(this.#slot, this.own)
  }
}
