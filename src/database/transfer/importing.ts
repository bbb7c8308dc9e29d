// The two ways to fill a collection: from an export, all or nothing, and from a stream, batch by batch.

import { withAsyncIterator } from '../../base/async/stream-iterator.js'
import { PlaitError, toPlaitError } from '../../base/errors.js'
import { checkCount, checkFunction, checkKnownOptions, invalidArgument } from '../../base/options/arguments.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { withoutInertOptions } from '../aviondb-options.js'
import type { Binding, Engine } from '../engine/engine.js'
import { VERSION_FIELD } from '../merge/ops.js'
import { fromExtendedJson } from './extended-json.js'
import { checkType, parseImport, type TransferType, withPlainId } from './formats.js'

/** Hears how many documents are in, of how many. */
export type ImportProgress = (current: number, total: number, percent: number) => unknown

/** The options of `import`. */
export interface ImportOptions {
  type?: TransferType
  /** The version of documents that have no `__version`. A collection with upgrades needs it for those. */
  version?: number
}

/** The options of `importStream`. */
export interface ImportStreamOptions {
  /** How many documents are inserted together. The default is 25. */
  batchSize?: number
  /** By default, Extended JSON such as `{ $oid }` is read. With `'raw'`, documents are taken as they are. */
  type?: 'json_mongo' | 'raw'
  /** The version of documents that have no `__version`. A collection with upgrades needs it for those. */
  version?: number
}

/** The collection that is filled. */
export interface Destination extends Binding {
  /** Inserts all of `docs` or none. `first` is the place of the first of them in the input, for messages. */
  insert(docs: readonly unknown[], first: number, tell?: (count: number) => Promise<void>): Promise<unknown>
}

const DEFAULT_BATCH_SIZE = 25

/** A callback that fails does not stop the import. */
function progressTeller(engine: Engine, onProgress?: ImportProgress): (count: number, total: number) => Promise<void> {
  if (onProgress !== undefined) checkFunction('onProgress', onProgress)
  return async (count, total) => {
    try {
      await onProgress?.(count, total, count === total ? 100 : (count / total) * 100)
    } catch (error) {
      engine.report(toPlaitError(error, 'LISTENER_FAILED', 'The progress callback failed'))
    }
  }
}

/** Whether documents without a version are an old export or in today's shape cannot be guessed. */
function withVersion(doc: unknown, name: string, version: number | undefined): unknown {
  if (!isPlainObject(doc) || Object.hasOwn(doc, VERSION_FIELD)) return doc
  if (version !== undefined) return { ...doc, [VERSION_FIELD]: version }
  const message = `${name} has no ${VERSION_FIELD}, and the collection has upgrades`
  throw new PlaitError('INVALID_ARGUMENT', `${message}. Give the option \`version\`: 0 if it needs all of them`)
}

export async function importAll(
  { engine, collectionRuntime, insert }: Destination,
  data: unknown,
  options: ImportOptions | null | undefined,
  onProgress: ImportProgress | undefined,
): Promise<void> {
  const tell = progressTeller(engine, onProgress)
  const given = withoutInertOptions('import', options)
  const { type, version } = checkKnownOptions('The options of import', given, ['type', 'version'])
  let docs = parseImport(data, checkType(type), collectionRuntime.primaryKey)
  if (collectionRuntime.settings.upgrades.length > 0)
    docs = docs.map((doc, at) => withVersion(doc, `data[${at}]`, version))
  await insert(docs, 0, (count) => tell(count, docs.length))
  await tell(docs.length, docs.length)
}

type DocumentStream = AsyncIterable<unknown> | Iterable<unknown>

function checkStream(stream: unknown): DocumentStream {
  const isIterable =
    typeof stream === 'object' && stream !== null && (Symbol.asyncIterator in stream || Symbol.iterator in stream)
  if (isIterable) return stream as DocumentStream
  throw invalidArgument('stream', 'an iterable or async iterable of documents', stream)
}

/** Holds one batch at a time, and reads on only once that is stored. */
export async function importStream(
  { engine, collectionRuntime, insert }: Destination,
  stream: unknown,
  length: number | undefined,
  options: ImportStreamOptions | null | undefined,
  onProgress: ImportProgress | undefined,
): Promise<void> {
  const source = checkStream(withAsyncIterator(stream))
  const known = ['batchSize', 'type', 'version']
  const given = withoutInertOptions('importStream', options, known)
  const { batchSize, type, version } = checkKnownOptions('The options of importStream', given, known)
  const size = checkCount('batchSize', batchSize, DEFAULT_BATCH_SIZE)
  const format = checkType(type)
  if (format === 'cbor') throw invalidArgument('For a stream of documents, type', "'json_mongo' or 'raw'", type)
  const total = length ?? Infinity
  if (typeof total !== 'number' || !(total >= 0)) throw invalidArgument('length', 'the number of documents', length)
  const tell = progressTeller(engine, onProgress)
  engine.checkWritable()

  let stored = 0
  let batch: unknown[] = []
  const flush = async (): Promise<void> => {
    await insert(batch, stored)
    stored += batch.length
    batch = []
    await tell(stored, Math.max(total, stored))
  }
  try {
    for await (const item of source) {
      const name = `data[${stored + batch.length}]`
      const doc = format === 'raw' ? item : withPlainId(fromExtendedJson(item, name), collectionRuntime.primaryKey)
      batch.push(collectionRuntime.settings.upgrades.length > 0 ? withVersion(doc, name, version) : doc)
      if (batch.length >= size) await flush()
    }
    if (batch.length > 0) await flush()
  } catch (cause) {
    const { code, message } = toPlaitError(cause, 'INVALID_ARGUMENT', 'The stream failed')
    throw new PlaitError(code, `${message}. The first ${stored} documents were imported, and no others`, { cause })
  }
}
