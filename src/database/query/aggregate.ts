import { Aggregator } from 'mingo/aggregator'
import { type Iterator, Lazy } from 'mingo/lazy'
import * as stages from 'mingo/operators/pipeline'
import * as projection from 'mingo/operators/projection'
import * as window from 'mingo/operators/window'
import type { Options } from 'mingo/types'
import { PlaitError, toPlaitError } from '../../base/errors.js'
import { invalidArgument } from '../../base/options/arguments.js'
import { setOwn } from '../../codec/value-decoder.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { checkList } from '../engine/input.js'
import { copy, type Document } from '../merge/compare.js'
import { NOCASE } from './collation/collation.js'
import type { Environment } from './environment.js'
import { expressionTest, optionsOf, takeExpression } from './expressions.js'
import { Matcher } from './filter.js'
import { Order, parseSort } from './sort.js'

/**
 * mingo would confuse a field such as `constructor` with a member of the prototype, so such names get this prefix while
 * mingo has the document. It is a lone surrogate, which no stored text can contain.
 */
const SHIELD = '\ud800'

function renamed(value: unknown, rename: (name: string) => string): unknown {
  if (Array.isArray(value)) return value.map((item) => renamed(item, rename) ?? null)
  if (!isPlainObject(value)) return copy(value)
  const doc: Document = {}
  for (const [name, member] of Object.entries(value)) {
    if (member !== undefined) setOwn(doc, rename(name), renamed(member, rename))
  }
  return doc
}

const shielded = (docs: readonly Document[]): Document[] =>
  renamed(docs, (name) => (name in Object.prototype ? SHIELD + name : name)) as Document[]

const matchIn =
  (environment: Environment): typeof stages.$match =>
  (docs, filter, options) => {
    const matcher = new Matcher(filter, { ...environment, textIndex: undefined }, (given) =>
      expressionTest(given, environment, options),
    )
    return docs.filter((doc) => matcher.test(doc as Document))
  }

/** The same order as that of `find`. */
const sortIn =
  ({ collation }: Environment): typeof stages.$sort =>
  (docs, sort) => {
    const order = new Order(parseSort(sort), collation)
    return docs.transform((all: unknown[]) => {
      const rows = all.map((doc) => ({ doc, keys: order.keysOf(doc) }))
      return Lazy(rows.sort((left, right) => order.compareKeys(left.keys, right.keys)).map(({ doc }) => doc))
    })
  }

/** For an empty input MongoDB's `$count` gives no row, where mingo gives a count of 0. */
const $count: typeof stages.$count = (docs, field, options) =>
  stages.$count(docs, field, options).filter((row) => (row as Document)[field] !== 0)

type Stage = (docs: Iterator, operand: never, options: Options) => Iterator

/** mingo changes rows in place, although `$unwind` and `$lookup` make rows that share their objects. */
const CHANGING = ['$set', '$addFields', '$unset', '$project', '$unwind', '$lookup', '$graphLookup', '$fill'] as const

const onCopies =
  (stage: Stage): Stage =>
  (docs, operand, options) =>
    stage(
      docs.map((doc) => copy(doc)),
      operand,
      options,
    )

/** The collections that `$lookup` and similar stages name, at any depth. */
function collectionsIn(value: unknown): string[] {
  if (Array.isArray(value)) return value.flatMap(collectionsIn)
  if (!isPlainObject(value)) return []
  const { $lookup, $graphLookup, $unionWith } = value as Record<string, Document | undefined>
  const named = [$lookup?.from, $graphLookup?.from, $unionWith?.coll ?? $unionWith]
  return [...named.filter((name) => typeof name === 'string'), ...Object.values(value).flatMap(collectionsIn)]
}

function writes(): never {
  throw new PlaitError('UNSUPPORTED', 'aggregate only reads, so it has no $out or $merge. Insert its results instead')
}

/** A pipeline, checked and copied. Its first `$match` is kept apart, since an index can serve it. */
export class Pipeline {
  readonly filter: unknown
  readonly #stages: Document[]

  constructor(given: readonly unknown[]) {
    const [first] = checkList('pipeline', given)
    for (const stage of given) if (!isPlainObject(stage)) throw invalidArgument('A stage', 'an object', stage)
    const leads = first !== undefined && Object.keys(first as Document).join() === '$match'
    this.filter = leads ? (first as Document).$match : {}
    this.#stages = takeExpression(given.slice(Number(leads))) as Document[]
  }

  /** The other collections that it reads. */
  get collections(): Set<string> {
    return new Set(collectionsIn(this.#stages))
  }

  /** `docsOf` gives another collection, for `$lookup` and similar stages. */
  run(docs: readonly Document[], docsOf: (collection: string) => Document[], environment: Environment): Document[] {
    const pipeline = {
      ...stages,
      $count,
      $match: matchIn(environment),
      $sort: sortIn(environment),
      $out: writes,
      $merge: writes,
    }
    for (const name of CHANGING) Object.assign(pipeline, { [name]: onCopies(pipeline[name]) })
    const options: Partial<Options> = {
      ...optionsOf(environment, { pipeline, projection, window }),
      collation: environment.collation === NOCASE ? { locale: 'und', strength: 2 } : undefined,
      collectionResolver: (name) => shielded(docsOf(name)),
    }
    try {
      const results = new Aggregator(this.#stages, options).run(shielded(docs))
      return renamed(results, (name) =>
        name[0] === SHIELD && name.slice(1) in Object.prototype ? name.slice(1) : name,
      ) as Document[]
    } catch (error) {
      throw toPlaitError(error, 'INVALID_ARGUMENT', 'The pipeline failed')
    }
  }
}
