// A renewal may swap a symbolic link, which a watch on the file would miss, and it writes the two files one after the
// other. So their content is polled, and the relay keeps its pair until the files hold another that matches.
import { readFile, stat } from 'node:fs/promises'
import { describe, messageOf } from '../../base/errors.js'
import { systemRuntime } from '../../base/runtime.js'
import type { Relay } from '../../relay/index.js'
import type { Log } from './logger.js'

const POLL_MS = 1000

type Pair = Parameters<Relay['setTls']>[0]

const textOf = ({ cert, key }: Pair): string => JSON.stringify([cert, key].map((pem) => Buffer.from(pem).toString()))

/** A read of a pipe could wait for ever. */
async function readRegular(file: string): Promise<Uint8Array> {
  if (!(await stat(file)).isFile()) throw new Error(`${describe(file)} is not a regular file, so it is read only once`)
  return readFile(file)
}

/** Gives a relay the certificate in two files again, on SIGHUP and whenever they change. */
export class CertificateReload {
  readonly #files: Record<keyof Pair, string>
  readonly #log: Log
  #relay: Relay | undefined
  /** What the files last held, or why they could not be read. Each state is tried and logged once. */
  #seen = ''
  #checks = Promise.resolve()
  #cancelTimer: (() => void) | undefined

  /** Takes SIGHUP at once, which would otherwise end a relay that is still starting. */
  constructor(files: Record<keyof Pair, string>, log: Log) {
    this.#files = files
    this.#log = log
    process.on('SIGHUP', () => void this.#checkInTurn('SIGHUP'))
  }

  start(relay: Relay, served: Pair): void {
    this.#relay = relay
    this.#seen = textOf(served)
    this.#poll()
  }

  stop(): void {
    this.#relay = undefined
    this.#cancelTimer?.()
  }

  #poll(): void {
    if (!this.#relay) return
    this.#cancelTimer = systemRuntime.setTimer(POLL_MS, () => void this.#checkInTurn('change').then(() => this.#poll()))
  }

  /** A slow read must not put an older pair in place of a newer one. */
  #checkInTurn(trigger: 'SIGHUP' | 'change'): Promise<void> {
    this.#checks = this.#checks.then(() => this.#check(trigger))
    return this.#checks
  }

  async #check(trigger: 'SIGHUP' | 'change'): Promise<void> {
    const read = async (): Promise<Pair> => ({
      cert: await readRegular(this.#files.cert),
      key: await readRegular(this.#files.key),
    })
    const reading = read()
    const seen = await reading.then(textOf, messageOf)
    const relay = this.#relay
    if (!relay || (trigger === 'change' && seen === this.#seen)) return
    this.#seen = seen
    try {
      relay.setTls(await reading)
      this.#log('info', 'tls-reloaded', { trigger })
    } catch (error) {
      this.#log('warn', 'tls-kept', { trigger, message: messageOf(error) })
    }
  }
}
