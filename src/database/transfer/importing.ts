// The two ways to fill a collection: from an export, all or nothing, and from a stream, batch by batch.

import { withAsyncIterator } from '../../base/async/streams.js'
import { PlaitError, toPlaitError } from '../../base/errors.js'
import { checkCount, checkFunction, checkKnownOptions, invalidArgument } from '../../base/options/arguments.js'
import { withoutInertOptions } from '../aviondb-options.js'
import type { Binding } from '../engine/engine.js'
import { fromExtendedJson } from './extended-json.js'
import { checkType, type ImportOptions, imported, withPlainId, withVersion } from './formats.js'

/** Hears how many documents are in, of how many. */
export type ImportProgress = (current: number, total: number, percent: number) => unknown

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
export interface Destination {
  readonly binding: Binding
  /** Inserts all of `docs` or none. `first` is the place of the first of them in the input, for messages. */
  insert(docs: readonly unknown[], first: number, tell?: (count: number) => Promise<void>): Promise<unknown>
}

const DEFAULT_BATCH_SIZE = 25

/** A callback that fails does not stop the import. */
function progressTeller(
  { engine }: Binding,
  onProgress: ImportProgress | undefined,
): (count: number, total: number) => Promise<void> {
  if (onProgress !== undefined) checkFunction('onProgress', onProgress)
  return async (count, total) => {
    try {
      await onProgress?.(count, total, count === total ? 100 : (count / total) * 100)
    } catch (error) {
      engine.report(toPlaitError(error, 'LISTENER_FAILED', 'The progress callback failed'))
    }
  }
}

export async function importAll(
  { binding, insert }: Destination,
  data: unknown,
  options: ImportOptions | null | undefined,
  onProgress: ImportProgress | undefined,
): Promise<void> {
  const { collectionRuntime } = binding
  const tell = progressTeller(binding, onProgress)
  const docs = imported(
    data,
    withoutInertOptions('import', options),
    collectionRuntime.primaryKey,
    collectionRuntime.settings.upgrades.length > 0,
  )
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
  { binding, insert }: Destination,
  stream: unknown,
  length: number | undefined,
  options: ImportStreamOptions | null | undefined,
  onProgress: ImportProgress | undefined,
): Promise<void> {
  const { engine, collectionRuntime } = binding
  const source = checkStream(withAsyncIterator(stream))
  const known = ['batchSize', 'type', 'version']
  const { batchSize, type, version } = checkKnownOptions(
    'The options of importStream',
    withoutInertOptions('importStream', options, known),
    known,
  )
  const size = checkCount('batchSize', batchSize, DEFAULT_BATCH_SIZE)
  const format = checkType(type)
  if (format === 'cbor') throw invalidArgument('For a stream of documents, type', "'json_mongo' or 'raw'", type)
  const total = length ?? Infinity
  if (typeof total !== 'number' || !(total >= 0)) throw invalidArgument('length', 'the number of documents', length)
  const tell = progressTeller(binding, onProgress)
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
    for await (const given of source) {
      const name = `data[${stored + batch.length}]`
      const doc = format === 'raw' ? given : withPlainId(fromExtendedJson(given, name), collectionRuntime.primaryKey)
      batch.push(collectionRuntime.settings.upgrades.length > 0 ? withVersion(doc, name, version) : doc)
      if (batch.length >= size) await flush()
    }
    if (batch.length > 0) await flush()
  } catch (cause) {
    const { code, message } = toPlaitError(cause, 'INVALID_ARGUMENT', 'The stream failed')
    throw new PlaitError(code, `${message}. The first ${stored} documents were imported, and no others`, { cause })
  }
}
