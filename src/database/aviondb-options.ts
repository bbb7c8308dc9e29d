// A collection's calls refuse an option that they do not know, since a misspelt one could widen a write. These are the
// further options that programs for AvionDB or MongoDB's driver pass.
import { checkFlag, checkOptions, refuseOption } from '../base/options/arguments.js'
import { unsupportedOptions } from '../base/options/unsupported.js'
import { warnIgnored } from '../base/options/warnings.js'
import type { Expectation } from '../peer/open-stores.js'
import type { CollectionOptions } from './collection-options.js'

const INERT = [
  'allowDiskUse',
  'allowPartialResults',
  'batchSize',
  'comment',
  'hint',
  'maxTimeMS',
  'noCursorTimeout',
  'rawData',
  'readConcern',
  'readPreference',
  'timeoutMS',
  'writeConcern',
]

/** Whether ignoring an option leaves the result the same. */
function isInert(name: string, value: unknown): boolean {
  if (name === 'ordered') return value !== false
  if (name === 'overwrite' || name === 'bypassDocumentValidation') return !value
  return INERT.includes(name)
}

/** Takes out the options that cannot change a result, unless they are `known`, and warns of them. */
export function withoutInertOptions<T>(call: string, options: T, known: readonly string[] = []): T {
  if (typeof options !== 'object' || options === null) return options
  let rest: Record<string, unknown> | undefined
  for (const [name, value] of Object.entries(options)) {
    if (known.includes(name) || !isInert(name, value)) continue
    if (value !== undefined) warnIgnored(call, name)
    rest ??= { ...(options as Record<string, unknown>) }
    delete rest[name]
  }
  return (rest ?? options) as T
}

/** Turns `returnNewDocument` into `returnDocument`, which wins if both are given, as in MongoDB. */
export function withReturnDocument<T extends object>(options: T | undefined): T | undefined {
  if (typeof options !== 'object' || options === null || !('returnNewDocument' in options)) return options
  const { returnNewDocument, ...rest } = options
  return { returnDocument: checkFlag('returnNewDocument', returnNewDocument, true) ? 'after' : 'before', ...rest } as T
}

/**
 * AvionDB's `create` lets `openCollection` create, and `overwrite` lets `createCollection` open. Neither erases
 * anything.
 */
export function takeExpectation(
  given: CollectionOptions | undefined,
  expected: Expectation,
): [Expectation, CollectionOptions | undefined] {
  if (given === undefined) return [expected, given]
  const { create, overwrite, ...options } = checkOptions('The options of a collection', given)
  const lifts = {
    present: checkFlag('create', create, false),
    absent: checkFlag('overwrite', overwrite, false),
    either: true,
  }
  return [lifts[expected] ? 'either' : expected, options]
}

/** In AvionDB each collection is a store, with a store's options. Gives the names of those that must not be ignored. */
export function unsupportedStoreOptionsOfCollection(given: object | undefined, isPrivate: boolean): string[] {
  const options = checkOptions('The third argument', given)
  for (const name of ['accessController', 'write', 'private', 'password']) {
    refuseOption(options, name, 'It belongs to the whole database')
  }
  const significant = ['replicate', 'directory', 'sortFn', 'Index', 'maxHistory']
  return unsupportedOptions('A collection', options, { known: [], significant, isPrivate })
}
