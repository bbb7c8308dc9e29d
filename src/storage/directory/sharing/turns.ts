// The problem: an app can delete SQLite's files under its own feet. Those who have a deleted file open go on using it,
// whoever connects later gets a new one of the same name, and each side would overwrite the other's commits.
//
// So a turn starts with a look at the files:
// - A deleted write-ahead log is moved into the database by one who still has it open. Nobody connects until then.
// - Whoever is about to make a new index of that log (`-shm`) changes the epoch, so that all connect to the new one.
import { closeSync, existsSync, openSync } from 'node:fs'
import { clearInterval, setInterval } from 'node:timers'
import { setTimeout as pause } from 'node:timers/promises'
import { PlaitError, printable, toPlaitError } from '../../../base/errors.js'
import { SQLITE } from '../../limits.js'
import type { SqliteConnection } from '../../sqlite/connection.js'
import type { Processes } from './processes.js'
import { FIELD } from './register.js'

/** The database that the turns are for. */
export interface SharedDatabase {
  path(): string
  connection(): SqliteConnection | undefined
  disconnect(): void
}

const atExit = new Set<() => void>()

function runAtExit(): void {
  for (const action of atExit) action()
}

/** Gives this process its turns on a directory's database, and tells it when others may have had one. */
export class Turns {
  readonly #processes: Processes
  readonly #database: SharedDatabase
  #poll: ReturnType<typeof setInterval> | undefined
  #checkTime = -Infinity
  /** Since when this process has been waiting for another to save a deleted write-ahead log. */
  #walWaitTime: number | undefined
  /** Also set during a turn that awaits, such as a salvage, so that this process's other calls wait too. */
  #isInTurn = false
  #isClosed = false

  constructor(processes: Processes, database: SharedDatabase) {
    this.#processes = processes
    this.#database = database
    if (atExit.size === 0) process.on('exit', runAtExit)
    atExit.add(this.#leaveWal)
  }

  /** A process that ends without a stop has its connection closed for it, which might delete the others' write-ahead log. */
  readonly #leaveWal = (): void => {
    try {
      this.#processes.look()
      if (!this.#processes.isAlone) this.#database.disconnect()
    } catch {
      // The others save a deleted log.
    }
  }

  /** Has the next turn look at the files, however recently one did. */
  suspectFiles(): void {
    this.#checkTime = -Infinity
  }

  /** Any failure gives false, and is left for `take` to meet. */
  tryTake(): boolean {
    try {
      return this.#tryTake()
    } catch {
      return false
    }
  }

  /** The pauses are random, so that two processes which back off together do not meet again. */
  async take(): Promise<void> {
    try {
      for (let tries = 1; !this.#tryTake(); tries++) {
        if (tries % SQLITE.pollsPerRollCall === 0) this.#processes.removeEnded()
        await pause(Math.random() * Math.min(tries, SQLITE.longestTurnPauseMs))
      }
    } catch (error) {
      throw toPlaitError(error, 'STORAGE_FAILED', 'Cannot use the directory')
    }
  }

  end(): void {
    this.#isInTurn = false
    this.#processes.endTurn()
  }

  beforeConnecting(path: string): void {
    if (!existsSync(`${path}-shm`)) this.#processes.newEpoch()
    this.#processes.own[FIELD.isConnected] = 1
  }

  afterDisconnecting(): void {
    this.#processes.own[FIELD.isConnected] = 0
  }

  /** Calls back while others are there, and once after they have left. */
  poll(listener: () => void): void {
    const processes = this.#processes
    let [polls, sightings] = [0, 0]
    const poll = (): void => {
      if (this.#isInTurn) return
      try {
        processes.checkFiles()
        if (++polls % SQLITE.pollsPerRollCall === 0) processes.removeEnded()
        else processes.look()
        if (sightings === processes.sightings && !(this.#database.connection() && this.#lacksWal())) return
      } catch {
        // The next call that needs the directory reports what is wrong with it.
        return
      }
      sightings = processes.sightings
      listener()
    }
    this.#poll = setInterval(poll, SQLITE.pollMs).unref()
  }

  /** Runs `tidy` in a last turn if one can be had, and `release` in any case. */
  async close(tidy: () => void, release: () => void): Promise<void> {
    clearInterval(this.#poll)
    this.suspectFiles()
    try {
      await this.take()
      this.#processes.removeEnded()
      tidy()
    } catch {
      // What could not be tidied now is at the next close.
    } finally {
      this.#isClosed = true
      atExit.delete(this.#leaveWal)
      if (atExit.size === 0) process.off('exit', runAtExit)
      this.#database.disconnect()
      release()
      this.#processes.leave()
    }
  }

  #tryTake(): boolean {
    if (this.#isClosed) throw new PlaitError('CLOSED', 'The storage is closed')
    if (this.#isInTurn) return false
    const processes = this.#processes
    const [now, { epoch }] = [performance.now(), processes]
    const isDue = now - this.#checkTime >= SQLITE.filesCheckMs
    if (isDue) processes.checkFiles()
    if (!processes.tryTurn()) return false
    try {
      const isReady = (!isDue && epoch === processes.epoch && this.#database.connection()) || this.#checkWal(now)
      this.#isInTurn = Boolean(isReady)
      if (isDue && isReady) this.#checkTime = now
      return this.#isInTurn
    } finally {
      if (!this.#isInTurn) processes.endTurn()
    }
  }

  #lacksWal(): boolean {
    return !existsSync(`${this.#database.path()}-wal`)
  }

  /** Tells whether the database may be used now. */
  #checkWal(now: number): boolean {
    const database = this.#database
    // A salvage has replaced the database, or it was deleted, which the next connection reports.
    if (database.connection() && !existsSync(database.path())) database.disconnect()
    const connection = database.connection()
    if (connection && this.#lacksWal()) {
      connection.checkpoint()
      database.disconnect()
      this.#processes.newEpoch()
      // The others that have the deleted log open need not save it again.
      closeSync(openSync(`${database.path()}-wal`, 'a', 0o600))
    }
    if (connection || !this.#processes.areOthersConnected || !this.#lacksWal()) {
      this.#walWaitTime = undefined
      return true
    }
    this.#walWaitTime ??= now
    if (now - this.#walWaitTime < SQLITE.busyMs) return false
    const message = `${printable(database.path())}-wal was deleted, and the process that has it open does not respond`
    throw new PlaitError('STORAGE_FAILED', message)
  }
}
