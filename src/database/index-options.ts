import { describe, PlaitError } from '../base/errors.js'
import { DATABASE } from '../base/limits.js'
import { checkFlag, checkKnownOptions, checkText, invalidArgument } from '../base/options/arguments.js'
import { isPlainObject } from '../codec/value-encoder.js'
import { isSame } from './merge/compare.js'
import { type TextComparison, takeComparison } from './query/collation/options.js'
import type { IndexInfo } from './query/indexes/index-definition.js'
import { parsePath } from './query/paths.js'

/** A field, several, or MongoDB's `{ city: 1, age: -1 }` or `{ title: 'text' }`. An index serves either direction. */
export type IndexFields = string | readonly string[] | Readonly<Record<string, 1 | -1 | 'text'>>

/** How an index behaves. */
export type IndexOptions = Partial<Omit<IndexInfo, 'fields'>>

/** An index to keep. */
export type IndexSpec = IndexFields | ({ fields: IndexFields } & IndexOptions)

const OPTIONS = ['fields', 'name', 'unique', 'sparse', 'nocase', 'collation', 'text', 'weights']

function textIndexOf(index: IndexInfo, { nocase, collation, weights }: IndexOptions): IndexInfo {
  if (index.unique || index.sparse || nocase || collation) {
    const message = 'A text index cannot be unique, sparse or nocase, or have a collation'
    throw new PlaitError('INVALID_ARGUMENT', `${message}. It always ignores case and accents`)
  }
  if (weights === undefined) return { ...index, text: true }
  const isWeight = ([field, weight]: [string, number]): boolean =>
    index.fields.includes(field) && Number.isInteger(weight) && weight >= 1 && weight <= DATABASE.fieldWeight
  if (isPlainObject(weights) && Object.entries(weights).every(isWeight))
    return { ...index, text: true, weights: { ...weights } }
  throw invalidArgument(
    'weights',
    `an object that gives fields of the index a whole number from 1 to ${DATABASE.fieldWeight}`,
    weights,
  )
}

/** The last two are what it has unless it says otherwise. */
export function parseIndex(spec: IndexSpec, isUnique: boolean, comparison: TextComparison): IndexInfo {
  const isFull = isPlainObject(spec) && 'fields' in spec && typeof spec.fields !== 'number'
  const full = (isFull ? spec : { fields: spec }) as { fields: IndexFields } & IndexOptions
  const { fields: given, ...options } = checkKnownOptions('An index', full, OPTIONS)
  const kinds = isPlainObject(given) ? Object.values(given) : []
  const isKeyedText = kinds.length > 0 && kinds.every((kind) => kind === 'text')
  const isKeyed = isPlainObject(given) && (isKeyedText || kinds.every((kind) => kind === 1 || kind === -1))
  const fields = (isKeyed ? Object.keys(given) : [given].flat()) as string[]
  if (fields.length === 0 || fields.some((field) => typeof field !== 'string') || new Set(fields).size < fields.length)
    throw invalidArgument('An index', `a field, a list of different fields, or { ${OPTIONS.join(', ')} }`, spec)
  fields.forEach(parsePath)
  const isText = checkFlag('text', options.text, false) || isKeyedText
  const index = {
    name: checkText('The name of an index', options.name ?? `${isText ? 'text:' : ''}${fields.join()}`),
    fields,
    unique: checkFlag('unique', options.unique, isUnique),
    sparse: checkFlag('sparse', options.sparse, false),
    nocase: false,
  }
  if (isText) return textIndexOf(index, options)
  if (options.weights !== undefined)
    throw new PlaitError('INVALID_ARGUMENT', 'Only an index with `text: true` has weights')
  const { nocase, collation } = takeComparison(options, comparison)
  return collation ? { ...index, collation } : { ...index, nocase }
}

/** An index takes the place of another of its name, unless that one is unique and it is not. */
export function withIndex(indexes: readonly IndexInfo[], index: IndexInfo): readonly IndexInfo[] {
  const known = indexes.find(({ name }) => name === index.name)
  const rival = index.text && indexes.find((other) => other.text && other !== known)
  if (rival) {
    const message = `A collection has one text index, and this one has ${describe(rival.name)}`
    throw new PlaitError('ALREADY_EXISTS', `${message}. Drop it first, or give one index all the fields`)
  }
  if (!known) return [...indexes, index]
  if (!isSame(known.fields, index.fields) || known.text !== index.text) {
    throw new PlaitError('ALREADY_EXISTS', `An index named ${describe(index.name)} is on other fields. Drop it first`)
  }
  if (isSame(known, index) || (known.unique && !index.unique)) return indexes
  return indexes.map((other) => (other === known ? index : other))
}
