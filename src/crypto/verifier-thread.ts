// The problem: checking signatures is half of a busy relay's work, and libsodium does it on the calling thread. But a round trip to
// another thread takes longer than one check.
//
// So the first few checks of each turn of the event loop are made at once, and a quiet relay never starts the thread. The others go
// to it in batches.
//
// Invariants:
// 1. The result is that of `backend.verify`. The thread only solves the equation, and the rules of strict-points.ts are applied here.
// 2. If the thread fails, or is far behind, the checks are made here.
import { availableParallelism } from 'node:os'
import { Worker } from 'node:worker_threads'
import { nativePackagePath } from '../base/native-package.js'
import { ByteWriter } from '../codec/bytes.js'
import type { CryptoBackend, PublicKey } from './backend.js'
import { backend, loadSodium } from './backend-node.js'
import { isValidPublicKey, isWellFormedSignature } from './strict-points.js'

const CHECKS_AT_ONCE = 4
const BATCH_CHECKS = 16
/** About 10 ms of the thread's work. */
const MOST_PENDING = 256

/** It is text, so that no bundler need find a file. A batch has for each check its key, its signature, and its message after a length. */
const SOURCE = `
  const { parentPort, workerData } = require('node:worker_threads')
  const { crypto_sign_verify_detached: verify } = require(workerData)
  parentPort.on('message', (batch) => {
    let results = ''
    for (let at = 0, end; at < batch.length; at = end) {
      end = at + 98 + batch[at + 96] * 256 + batch[at + 97]
      results += Number(verify(batch.subarray(at + 32, at + 96), batch.subarray(at + 98, end), batch.subarray(at, at + 32)))
    }
    parentPort.postMessage(results)
  })`
const MESSAGE_BYTES = 0xffff

interface Check {
  readonly publicKey: PublicKey
  readonly message: Uint8Array
  readonly signature: Uint8Array
  readonly resolve: (isValid: boolean | Promise<boolean>) => void
}

/** Checks signatures, on a second thread while there are many. */
export class VerifierThread {
  /** Without libsodium, OpenSSL does its checks on Node's own threads. Bun and Deno are not trusted with an addon in a worker. */
  #isUsable = availableParallelism() > 1 && !process.versions.bun && !process.versions.deno
  #worker: Worker | undefined
  #hasPrimeOrder: ((point: Uint8Array) => boolean) | undefined
  #checksThisTurn = 0
  #batch: Check[] = []
  /** The batches that the thread has, oldest first. */
  readonly #sent: Check[][] = []

  readonly verify: CryptoBackend['verify'] = (publicKey, message, signature) => {
    if (!this.#isUsable) return backend.verify(publicKey, message, signature)
    if (this.#checksThisTurn++ === 0) setImmediate(this.#endTurn)
    const isWorthwhile = this.#checksThisTurn > CHECKS_AT_ONCE && this.#sent.length * BATCH_CHECKS < MOST_PENDING
    if (!isWorthwhile || message.length > MESSAGE_BYTES || !isWellFormedSignature(publicKey, signature))
      return backend.verify(publicKey, message, signature)
    return new Promise((resolve) => {
      if (this.#batch.push({ publicKey, message, signature, resolve }) === BATCH_CHECKS) this.#send()
    })
  }

  /** Checks go on working, on the calling thread. */
  async close(): Promise<void> {
    const worker = this.#worker
    this.#giveUp()
    await worker?.terminate()
  }

  readonly #endTurn = (): void => {
    this.#checksThisTurn = 0
    if (this.#batch.length > 0) this.#send()
  }

  #send(): void {
    const writer = new ByteWriter(this.#batch.length * 256)
    for (const { publicKey, signature, message } of this.#batch)
      writer.binary(publicKey).bytes(signature).uint(message.length, 2).bytes(message)
    this.#sent.push(this.#batch)
    this.#batch = []
    try {
      this.#worker ??= this.#start()
      this.#worker.postMessage(writer.copy())
    } catch {
      this.#giveUp()
    }
  }

  #start(): Worker {
    this.#hasPrimeOrder = loadSodium()?.crypto_core_ed25519_is_valid_point
    if (!this.#hasPrimeOrder) throw new Error('libsodium is not there')
    const options = { eval: true, execArgv: [], workerData: nativePackagePath('sodium-native') }
    return new Worker(SOURCE, { ...options, resourceLimits: { maxYoungGenerationSizeMb: 1 } })
      .on('message', (results: string) => this.#take(results))
      .on('error', () => this.#giveUp())
      .on('exit', () => this.#giveUp())
  }

  #take(results: string): void {
    for (const [at, { publicKey, resolve }] of (this.#sent.shift() ?? []).entries())
      resolve(results[at] === '1' && isValidPublicKey(publicKey, this.#hasPrimeOrder))
  }

  #giveUp(): void {
    this.#isUsable = false
    this.#worker = undefined
    for (const { publicKey, message, signature, resolve } of [...this.#sent.splice(0).flat(), ...this.#batch.splice(0)])
      resolve(backend.verify(publicKey, message, signature))
  }
}
