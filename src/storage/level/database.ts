import { readdir, realpath } from 'node:fs/promises'
import { ClassicLevel } from 'classic-level'
import { ignore } from '../../base/async/waiting.js'
import { messageOf, PlaitError, printable } from '../../base/errors.js'
import { makePrivateDirectory, systemCode } from '../files/files.js'
import { checkLayout } from './layout.js'

export type Level = ClassicLevel<Uint8Array, Uint8Array>

/** Runs each time the database opens, before anything else uses it. */
export type Prepare = (level: Level, repaired: boolean) => Promise<void>

// LevelDB's own check for a second open within a process closes the lock file, which frees the lock for others.
// The set is global so that two copies of this package see each other.
const registry = globalThis as { [key: symbol]: Set<string> | undefined }
const OPEN_PATHS = Symbol.for('plaitdb.openPaths')

function levelCode(error: unknown): unknown {
  return systemCode((error as Error | undefined)?.cause) ?? systemCode(error)
}

/** One LevelDB, kept usable across failed writes and damaged files. */
export class LevelDatabase {
  #path: string
  readonly #prepare: Prepare
  readonly #running = new Set<Promise<unknown>>()
  #level: Level | undefined
  #opening: Promise<Level> | undefined
  #fault: 'write' | 'corruption' | undefined
  #written = false
  #closing: Promise<void> | undefined

  constructor(directory: string, prepare: Prepare) {
    this.#path = directory
    this.#prepare = prepare
  }

  async open(): Promise<void> {
    try {
      await makePrivateDirectory(this.#path)
      await checkLayout(this.#path)
      this.#path = await realpath(this.#path)
    } catch (error) {
      throw explain(error, this.#path)
    }
    registry[OPEN_PATHS] ??= new Set()
    if (registry[OPEN_PATHS].has(this.#path)) throw locked(this.#path, 'another peer or relay in this process')
    registry[OPEN_PATHS].add(this.#path)
    try {
      await this.read(async () => {})
    } catch (error) {
      await this.close()
      throw error
    }
  }

  read<T>(action: (level: Level) => Promise<T>): Promise<T> {
    return this.#use(action, false)
  }

  /**
   * The caller runs one write at a time. After a failed write LevelDB would go on appending behind the torn record,
   * and recovery would drop those later writes with it, so the database is reopened first.
   */
  write<T>(action: (level: Level) => Promise<T>): Promise<T> {
    this.#written = true
    return this.#use(action, true)
  }

  close(): Promise<void> {
    this.#closing ??= this.#close()
    return this.#closing
  }

  async #use<T>(action: (level: Level) => Promise<T>, writing: boolean): Promise<T> {
    let running: Promise<T> | undefined
    try {
      let level = this.#usable(writing)
      while (!level) {
        this.#opening ??= this.#reopen().finally(() => {
          this.#opening = undefined
        })
        await this.#opening
        level = this.#usable(writing)
      }
      running = action(level)
      this.#running.add(running)
      return await running
    } catch (error) {
      if (running && levelCode(error) === 'LEVEL_CORRUPTION') this.#fault = 'corruption'
      else if (running && writing) this.#fault ??= 'write'
      throw explain(error, this.#path)
    } finally {
      if (running) this.#running.delete(running)
    }
  }

  /** Reads go on after a failed write, since reopening needs disk space that may not be there. */
  #usable(writing: boolean): Level | undefined {
    if (this.#closing) throw new PlaitError('CLOSED', 'The storage is closed')
    return this.#fault === 'corruption' || (this.#fault && writing) ? undefined : this.#level
  }

  async #reopen(): Promise<Level> {
    const old = this.#level
    this.#level = undefined
    await Promise.allSettled(this.#running)
    await old?.close()
    // Without its CURRENT file LevelDB would start afresh and delete the tables as obsolete.
    const files = await readdir(this.#path)
    if (!files.includes('CURRENT') && files.some((name) => /\.(ldb|log)$/.test(name))) this.#fault = 'corruption'
    const level = await this.#start(this.#fault === 'corruption').catch((error: unknown) => {
      if (levelCode(error) !== 'LEVEL_CORRUPTION') throw error
      return this.#start(true)
    })
    this.#fault = undefined
    this.#level = level
    return level
  }

  async #start(repair: boolean): Promise<Level> {
    if (repair) await ClassicLevel.repair(this.#path)
    const level: Level = new ClassicLevel(this.#path, {
      keyEncoding: 'view',
      valueEncoding: 'view',
      blockSize: 16 * 1024,
      blockRestartInterval: 64,
    })
    await level.open()
    try {
      await this.#prepare(level, repair)
    } catch (error) {
      await level.close()
      throw error
    }
    return level
  }

  async #close(): Promise<void> {
    await Promise.allSettled([this.#opening, ...this.#running])
    try {
      // Compacting an empty range moves the write-ahead log into a table, so the next open has nothing to replay.
      const nothing = Uint8Array.of(0xff)
      if (this.#written && !this.#fault) await this.#level?.compactRange(nothing, nothing).catch(ignore)
      await this.#level?.close()
    } finally {
      registry[OPEN_PATHS]?.delete(this.#path)
    }
  }
}

function locked(path: string, holder: string, cause?: unknown): PlaitError {
  const message = `${printable(path)} is in use by ${holder}. Stop that one first, or choose another directory`
  return new PlaitError('LOCKED', message, { cause })
}

function explain(error: unknown, path: string): PlaitError {
  if (error instanceof PlaitError) return error
  if (levelCode(error) === 'LEVEL_LOCKED') return locked(path, 'another process', error)
  const reason = printable(messageOf((error as Error | undefined)?.cause ?? error))
  return levelCode(error) === 'LEVEL_CORRUPTION'
    ? new PlaitError('DAMAGED', `A file in ${printable(path)} is damaged: ${reason}`, { cause: error })
    : new PlaitError('STORAGE_FAILED', `Storage in ${printable(path)} failed: ${reason}`, { cause: error })
}
