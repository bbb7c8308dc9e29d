import { decode } from 'cborg'
import { bigIntDecoder, bigNegIntDecoder } from 'cborg/taglib'
import { toPlaitError } from '../../base/errors.js'
import { nearestNumber } from '../../base/nearest-number.js'
import { checkKnownOptions, checkOptions, invalidArgument } from '../../base/options/arguments.js'
import { secondsToMs } from '../../codec/cbor.js'
import { decodeValue } from '../../codec/value-decoder.js'
import { encodeValue, isPlainObject } from '../../codec/value-encoder.js'
import { checkList } from '../engine/input.js'
import type { Document } from '../merge/compare.js'
import type { Filter, FindOptions } from '../types.js'
import { fromExtendedJson, parseJson, toExtendedJson } from './extended-json.js'

/** What documents become in each format of `export`. */
export interface Exported<Doc = Document> {
  /** MongoDB's Extended JSON. */
  json_mongo: string
  cbor: Uint8Array
  raw: Doc[]
}

/** A format of `import` and `export`. */
export type TransferType = keyof Exported

export function checkType(type: unknown = 'json_mongo'): TransferType {
  if (type === 'json_mongo' || type === 'cbor' || type === 'raw') return type
  // AvionDB's export spells it so.
  if (type === 'json_mongodb') return 'json_mongo'
  throw invalidArgument('type', "'json_mongo', 'cbor' or 'raw'", type)
}

type ExportOptions<Doc> = { type?: TransferType; query?: Filter<Doc>; cursor?: FindOptions<Doc>; limit?: number }

/** Encodes what `find` gives for the options of an `export`. AvionDB has `limit` beside `cursor`. */
export async function exportAll<Doc>(
  options: ExportOptions<Doc> | undefined,
  find: (query?: Filter<Doc>, cursor?: FindOptions<Doc>) => Promise<Doc[]>,
): Promise<Exported<Doc>[TransferType]> {
  const given = checkKnownOptions('The options of export', options, ['type', 'query', 'cursor', 'limit'])
  const { query, cursor, limit } = given
  const type = checkType(given.type)
  const docs = await find(query, limit === undefined ? cursor : { limit, ...checkOptions('cursor', cursor) })
  if (type === 'raw') return docs
  return type === 'cbor' ? encodeValue(docs, 'The export').slice() : JSON.stringify(toExtendedJson(docs))
}

/** Other programs write short floats and open-ended lists, which the log's own decoder refuses. */
function parseCbor(data: unknown): unknown {
  if (!(data instanceof Uint8Array)) throw invalidArgument('With the type cbor, the data', 'a Uint8Array', data)
  try {
    return decodeValue(data)
  } catch {
    const tags = {
      0: (next: () => unknown) => new Date(next() as string),
      1: (next: () => unknown) => new Date(secondsToMs(next() as number)),
      2: bigIntDecoder,
      3: bigNegIntDecoder,
    }
    try {
      return decode(data, { tags, rejectDuplicateMapKeys: true })
    } catch (error) {
      throw toPlaitError(error, 'MALFORMED', 'The data is not CBOR that PlaitDB can read')
    }
  }
}

function textOf(bytes: Uint8Array): string {
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[(bytes[0] * 256 + bytes[1]).toString(16)] ?? 'utf-8'
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes)
  } catch (error) {
    throw toPlaitError(error, 'MALFORMED', 'The data is not Unicode text. Decode it first, or give the type cbor')
  }
}

/** The documents in the data of an `import`. */
export function parseImport(data: unknown, type: TransferType, primaryKey: string): readonly unknown[] {
  if (type !== 'json_mongo') return checkList('The data', (type === 'cbor' ? parseCbor(data) : data) as unknown[])
  const text = data instanceof Uint8Array ? textOf(data) : data
  const docs = typeof text === 'string' ? parseJson(text) : checkList('The data', text as unknown[])
  return docs.map((given, index) => withPlainId(fromExtendedJson(given, `data[${index}]`), primaryKey))
}

/** An id is never a bigint, and one that is too long for a number keeps its digits as text. */
export function withPlainId(doc: unknown, primaryKey: string): unknown {
  const id = isPlainObject(doc) ? doc[primaryKey] : undefined
  if (typeof id !== 'bigint') return doc
  return { ...(doc as Document), [primaryKey]: Number.isSafeInteger(nearestNumber(id)) ? Number(id) : String(id) }
}
