import { createHash } from 'node:crypto'
import type { Readable } from 'node:stream'
import type * as Sdk from '@aws-sdk/client-s3'
import { ignore } from '../../base/async/waiting.js'
import { PlaitError } from '../../base/errors.js'
import type { Runtime } from '../../base/runtime.js'
import { concatBytes } from '../../codec/bytes.js'
import { OBJECTS } from './limits.js'
import type { ObjectStoreSettings } from './options.js'

export interface ListedObject {
  key: string
  /** By the object store's clock. */
  time: number | undefined
}

type SdkError = { name?: unknown; code?: unknown; $metadata?: { httpStatusCode?: number } }

const SILENT = { debug: ignore, info: ignore, warn: ignore, error: ignore }

async function loadSdk(): Promise<typeof Sdk> {
  try {
    return await import('@aws-sdk/client-s3')
  } catch (cause) {
    const message = 'objectStore needs the package @aws-sdk/client-s3, which did not load. Install it beside plaitdb'
    throw new PlaitError('UNSUPPORTED', message, { cause })
  }
}

/** Only codes are shown, and the error is not kept as a cause: a server's message may repeat the request's credentials. */
function reasonOf(error: unknown): string {
  const { name, code, $metadata } = (error ?? {}) as SdkError
  const status = $metadata?.httpStatusCode
  const word = [code, name].find((text) => typeof text === 'string' && /^[a-z_]{1,48}$/i.test(text))
  return `${word ?? 'an unknown error'}${status ? ` (HTTP ${status})` : ''}`
}

/** The objects under one prefix of an S3 bucket. Every failure is `STORAGE_FAILED`. */
export class S3Bucket {
  /** For messages. */
  readonly name: string
  /** How many requests have failed. */
  failures = 0
  readonly #sdk: typeof Sdk
  readonly #client: Sdk.S3Client
  readonly #settings: ObjectStoreSettings
  readonly #runtime: Runtime
  readonly #running = new Set<(error: PlaitError) => void>()
  #isClosed = false

  private constructor(sdk: typeof Sdk, settings: ObjectStoreSettings, runtime: Runtime) {
    const { bucket, prefix, endpoint, region, credentials, pathStyle } = settings
    const agent = { keepAlive: true, maxSockets: OBJECTS.sockets }
    this.name = `s3://${bucket}/${prefix}`
    this.#sdk = sdk
    this.#settings = settings
    this.#runtime = runtime
    this.#client = new sdk.S3Client({
      endpoint,
      region,
      forcePathStyle: pathStyle,
      // With these three given, the client never asks a metadata service, and takes no host from ~/.aws.
      credentials,
      defaultsMode: 'standard',
      ignoreConfiguredEndpointUrls: true,
      retryMode: 'standard',
      maxAttempts: OBJECTS.attempts,
      // Many compatible stores refuse Amazon's newer checksums.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      logger: SILENT,
      requestHandler: { httpAgent: agent, httpsAgent: agent, logger: SILENT },
    })
  }

  static async open(settings: ObjectStoreSettings, runtime: Runtime): Promise<S3Bucket> {
    return new S3Bucket(await loadSdk(), settings, runtime)
  }

  put(key: string, bytes: Uint8Array): Promise<void> {
    const ContentMD5 = createHash('md5').update(bytes).digest('base64')
    const command = new this.#sdk.PutObjectCommand({ ...this.#at(key), Body: bytes, ContentMD5 })
    return this.#request('store an object', async (abortSignal) => {
      // Something that is no object store may answer 200 to anything.
      if (!(await this.#client.send(command, { abortSignal })).ETag) throw { code: 'AnswerWithoutETag' }
    })
  }

  /** Gives nothing if the store says that there is no such key. It stops reading once it has more than `maxBytes`. */
  get(key: string, maxBytes: number): Promise<Uint8Array | undefined> {
    return this.#request('read an object', async (abortSignal) => {
      try {
        const { Body } = await this.#client.send(new this.#sdk.GetObjectCommand(this.#at(key)), { abortSignal })
        const parts: Uint8Array[] = []
        let length = 0
        for await (const part of Body as Readable) {
          parts.push(part)
          length += part.length
          if (length > maxBytes) break
        }
        return concatBytes(parts)
      } catch (error) {
        if ((error as SdkError).name === 'NoSuchKey') return undefined
        throw error
      }
    })
  }

  delete(key: string): Promise<void> {
    return this.#request('delete an object', async (abortSignal) => {
      await this.#client.send(new this.#sdk.DeleteObjectCommand(this.#at(key)), { abortSignal }).catch((error) => {
        if ((error as SdkError).name !== 'NoSuchKey') throw error
      })
    })
  }

  /** The objects whose keys start with `start`, a page at a time. */
  async *list(start: string): AsyncGenerator<ListedObject[]> {
    const { bucket, prefix } = this.#settings
    const wanted = { Bucket: bucket, Prefix: prefix + start, MaxKeys: OBJECTS.keysPerPage }
    let token: string | undefined
    do {
      const command = new this.#sdk.ListObjectsV2Command({ ...wanted, ContinuationToken: token })
      const page = await this.#request('list objects', async (abortSignal) => {
        const answer = await this.#client.send(command, { abortSignal })
        const { IsTruncated, NextContinuationToken: next } = answer
        // Taken for the last page, this would let an erasure be confirmed too early.
        if (IsTruncated === undefined || (IsTruncated && (!next || next === token))) throw { code: 'IncompleteListing' }
        return answer
      })
      token = page.IsTruncated ? page.NextContinuationToken : undefined
      yield (page.Contents ?? []).flatMap(({ Key, LastModified }) =>
        Key?.startsWith(wanted.Prefix) ? [{ key: Key.slice(prefix.length), time: LastModified?.getTime() }] : [],
      )
    } while (token)
  }

  close(): void {
    this.#isClosed = true
    for (const end of this.#running) end(new PlaitError('CLOSED', 'The storage is closed'))
    this.#client.destroy()
  }

  #at(key: string): { Bucket: string; Key: string } {
    return { Bucket: this.#settings.bucket, Key: this.#settings.prefix + key }
  }

  /** The client's own timeouts cover neither a body nor the wait for credentials. */
  #request<T>(what: string, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    if (this.#isClosed) return Promise.reject(new PlaitError('CLOSED', 'The storage is closed'))
    const { timeout } = this.#settings
    const controller = new AbortController()
    const failure = (reason: string): PlaitError =>
      new PlaitError('STORAGE_FAILED', `Cannot ${what} in ${this.name}: ${reason}`)
    return new Promise((resolve, reject) => {
      const settle = (): boolean => {
        cancelTimer()
        return this.#running.delete(end)
      }
      const end = (error: PlaitError): void => {
        if (!settle()) return
        this.failures++
        controller.abort()
        reject(error)
      }
      const cancelTimer = this.#runtime.setTimer(timeout, () => end(failure(`no answer within ${timeout} ms`)))
      this.#running.add(end)
      work(controller.signal).then(
        (result) => settle() && resolve(result),
        (error: unknown) => end(failure(reasonOf(error))),
      )
    })
  }
}
