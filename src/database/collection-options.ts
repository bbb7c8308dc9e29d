import type { StandardSchemaV1 } from '@standard-schema/spec'
import { describe, PlaitError } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'
import { checkFlag, checkFunction, checkKnownOptions, invalidArgument } from '../base/options/arguments.js'
import { isPlainObject } from '../codec/value-encoder.js'
import { checkLabel } from '../log/format/manifest.js'
import { checkList, type ObjectIdLike } from './engine/input.js'
import { type IndexSpec, parseIndex, withIndex } from './index-options.js'
import type { Document, Id } from './merge/compare.js'
import { VERSION_FIELD } from './merge/ops.js'
import { type CollationOptions, type TextComparison, takeComparison } from './query/collation/options.js'
import type { IndexInfo } from './query/indexes/index-definition.js'
import { parsePath } from './query/paths.js'
import type { DeclaredSchema } from './schema/json-schema.js'
import { isStandardSchema, Validator } from './schema/validator.js'

/**
 * Turns a document of the previous version into one of this version. It gets a copy, and must be synchronous. It is
 * declared as a method so that TypeScript lets it give its parameter a narrower type.
 */
export type Upgrade = { upgrade(doc: Document): object }['upgrade']

/** How a collection behaves on this device. Only `primaryKey` and `encrypted` are shared with others. */
export interface CollectionOptions {
  /** Any Standard Schema, such as one of zod, or a declared one. */
  schema?: StandardSchemaV1 | DeclaredSchema
  /** The field that holds a document's id. The default is `_id`. */
  primaryKey?: string
  /** Makes the id of a document that comes without one. The default is `'objectid'`. */
  generateId?: 'objectid' | 'uuid' | ((doc: Document) => Id | ObjectIdLike)
  /** Keeps `createdAt` and `updatedAt`, as dates. */
  timestamps?: boolean
  indexes?: readonly IndexSpec[]
  /** Indexes in which no two documents may have the same values. */
  unique?: readonly IndexSpec[]
  /** Compares text without regard to case, in filters, sorts and indexes. */
  nocase?: boolean
  /** Compares text as a language does, in filters, sorts and indexes. */
  collation?: CollationOptions
  /** Top-level fields that the encryption plugin keeps secret. */
  encrypted?: readonly string[]
  /** The version that documents are brought to. The default is the last of `upgrades`, or 0. */
  version?: number
  /** For each version from 1, how to reach it. */
  upgrades?: Readonly<Record<number, Upgrade>>
  /** Lets `openCollection` create the collection. */
  create?: boolean
  /** Lets `createCollection` open one that exists. Nothing is erased. */
  overwrite?: boolean
}

export interface CollectionSettings extends Pick<CollectionOptions, 'primaryKey' | 'generateId'>, TextComparison {
  readonly validator?: Validator
  readonly timestamps: boolean
  readonly indexes: readonly IndexInfo[]
  readonly encrypted: readonly string[]
  /** `upgrades[n]` upgrades from version n. The length of the list is the current version. */
  readonly upgrades: readonly Upgrade[]
}

export const DEFAULTS: CollectionSettings = {
  timestamps: false,
  indexes: [],
  nocase: false,
  encrypted: [],
  upgrades: [],
}

export const checkName = (name: unknown): string => checkLabel('The name of a collection', name, FORMAT.nameBytes)

function checkTopField(name: string, field: unknown): string {
  const text = checkLabel(name, field, FORMAT.nameBytes)
  if (parsePath(text).length === 1 && !text.startsWith('$') && text !== VERSION_FIELD) return text
  throw invalidArgument(name, 'the name of a top-level field', field)
}

function parseUpgrades(version: unknown, given: unknown): Upgrade[] {
  if (!isPlainObject(given)) throw invalidArgument('upgrades', 'an object such as { 1: (doc) => doc }', given)
  const count = Object.keys(given).length
  const last = version ?? count
  if (!Number.isSafeInteger(last) || (last as number) < count) {
    throw invalidArgument('version', `a whole number, and at least ${count} for these upgrades`, last)
  }
  const upgrades: Upgrade[] = []
  for (let next = 1; next <= (last as number); next++) {
    checkFunction(`The upgrade to version ${next}, \`upgrades[${next}]\`,`, given[next])
    upgrades.push(given[next] as Upgrade)
  }
  return upgrades
}

const OPTIONS =
  'schema primaryKey generateId timestamps indexes unique nocase collation encrypted version upgrades'.split(' ')

/** Each option that is given replaces its earlier value, except that indexes and encrypted fields add up. */
export function withOptions(earlier: CollectionSettings, given: CollectionOptions | undefined): CollectionSettings {
  const options = checkKnownOptions('The options of a collection', given, OPTIONS)
  if (Object.values(options).every((value) => value === undefined)) return earlier
  const { schema, generateId = earlier.generateId } = options
  const validator = schema === undefined ? earlier.validator : new Validator(schema)
  const declared: DeclaredSchema = schema === undefined || isStandardSchema(schema) ? {} : schema
  if (typeof generateId !== 'function' && ![undefined, 'objectid', 'uuid'].includes(generateId)) {
    throw invalidArgument('generateId', "'objectid', 'uuid' or a function", generateId)
  }
  const { nocase, collation } = takeComparison(options, earlier)
  const listed = <Item>(name: string, ...lists: (readonly Item[] | undefined)[]): Item[] =>
    lists.flatMap((list) => checkList(name, list ?? []))
  const indexes = [
    ...listed<IndexSpec>('indexes', declared.indexes, options.indexes).map((spec) =>
      parseIndex(spec, false, { nocase, collation }),
    ),
    ...listed('unique', options.unique).map((spec) => parseIndex(spec, true, { nocase, collation })),
  ]
  const primaryKey = options.primaryKey ?? declared.primaryKey ?? earlier.primaryKey
  const encrypted = listed('encrypted', earlier.encrypted, declared.encrypted, options.encrypted)
  const unlisted = encrypted.find((field) => validator?.lacks(field))
  if (unlisted !== undefined) {
    throw new PlaitError(
      'INVALID_ARGUMENT',
      `The encrypted field ${describe(unlisted)} is not in the schema. Is it mistyped?`,
    )
  }
  const version = options.version ?? declared.version
  return {
    validator,
    generateId,
    nocase,
    collation,
    primaryKey: primaryKey === undefined ? undefined : checkTopField('primaryKey', primaryKey),
    timestamps: checkFlag('timestamps', options.timestamps, earlier.timestamps),
    indexes: indexes.reduce(withIndex, earlier.indexes),
    encrypted: [...new Set(encrypted.map((field) => checkTopField('An encrypted field', field)))],
    upgrades:
      (version ?? options.upgrades) === undefined ? earlier.upgrades : parseUpgrades(version, options.upgrades ?? {}),
  }
}
