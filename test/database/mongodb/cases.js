// A case is a call and the documents that it runs on. Its seed and number decide all of it.
import { seeded } from '../../support/random.js'
import { expressionsFrom } from './expressions.js'
import { patternOptions, patternText } from './patterns.js'
import { pipelinesFrom } from './pipelines.js'
import { queriesFrom } from './queries.js'
import { NAMES, valuesFrom } from './values.js'

/** So many cases in a row have the same documents, which spares loading them. */
export const BLOCK = 20

/** The name that a case uses for its second collection. */
export const OTHER = 'other'

const COLLATIONS = [
  { locale: 'de', strength: 1 },
  { locale: 'en', strength: 2 },
  { locale: 'sv' },
  { locale: 'en', numericOrdering: true, caseFirst: 'upper' },
]

const WEIGHTS = {
  find: 8,
  sort: 2,
  project: 2,
  count: 1,
  distinct: 1,
  pattern: 2,
  expression: 10,
  pipeline: 10,
  update: 3,
  positional: 2,
  upsert: 1,
  replace: 1,
  pipelineUpdate: 1,
}

export const KINDS = Object.keys(WEIGHTS)

export function caseOf(seed, number, kinds = KINDS) {
  const valuesAt = (salt) => valuesFrom(seeded(Math.imul(seed, 0x9e3779b1) + salt))
  const shared = valuesAt(-1 - Math.floor(number / BLOCK))
  const docs = shared.documents(3, 7)
  const others = shared.documents(2, 5).map((doc) => ({ ...doc, _id: doc._id + 100 }))
  const values = valuesAt(number)
  const { between, chance, maybe, oneOf, pick, several } = values
  const options = {
    ...maybe('collation', () => pick(COLLATIONS), 0.15),
    ...maybe(
      'let',
      () => ({
        given: oneOf(
          values.scalar,
          () => ({ $add: [1, values.number()] }),
          () => ({ $literal: values.value() }),
        ),
      }),
      0.15,
    ),
  }
  const expressions = expressionsFrom(values, Object.keys(options.let ?? {}))
  const queries = queriesFrom(values, values.operandFrom(docs), expressions)
  const pipelines = pipelinesFrom(values, queries, expressions, OTHER)
  const page = () => ({ ...maybe('skip', () => between(0, 2)), ...maybe('limit', () => between(1, 3)) })
  const few = () => docs.slice(0, between(1, 2))
  const makers = {
    find: () => ({ filter: queries.filter() }),
    sort: () => ({ filter: chance(0.7) ? {} : queries.filter(1), sort: queries.sort(), page: page() }),
    project: () => ({ filter: {}, projection: queries.projection() }),
    count: () => ({ filter: queries.filter(1), page: page() }),
    distinct: () => ({ field: values.path(), filter: chance(0.7) ? {} : queries.filter(0) }),
    pattern: () => ({
      filter: { [pick(['s', 'l'])]: { $regex: patternText(values), $options: patternOptions(values) } },
    }),
    expression: () => ({
      pipeline: [
        { $replaceWith: { x: chance(0.01) ? { $toHashedIndexKey: expressions.reference() } : expressions.any() } },
      ],
    }),
    pipeline: () => ({ pipeline: pipelines.pipeline(4) }),
    update: () => ({ docs: few(), filter: chance(0.8) ? {} : queries.filter(1), update: queries.update() }),
    upsert: () => ({ docs: few(), filter: queries.filter(1), update: queries.update(), upsert: true }),
    replace: () => ({ docs: few(), filter: queries.filter(1), replacement: values.object(2), upsert: true }),
    pipelineUpdate: () => ({
      docs: few(),
      filter: chance(0.7) ? {} : queries.filter(0),
      update: several(1, 3, pipelines.reshaping),
      upsert: chance(0.3),
    }),
    positional() {
      const [field, inner] = [pick(NAMES), chance(0.6) ? `.${pick(NAMES)}` : '']
      const own = few().map((doc) => ({
        ...doc,
        [field]: several(1, 3, () => (inner ? values.object(2) : values.value(1))),
      }))
      const operand = values.operandFrom(own.map((doc) => doc[field]))
      const { change, comparison, filter, operators } = queriesFrom(values, operand, expressions)
      const condition = () => oneOf(operand, comparison, () => operators(0))
      const matching = () =>
        oneOf(
          () => ({ [field + inner]: condition() }),
          () => ({ [field]: { $elemMatch: inner ? filter(0, false) : comparison() } }),
        )
      return oneOf(
        () => ({ docs: own, filter: matching(), update: change(`${field}.$${inner}`) }),
        () => ({ docs: own, filter: {}, update: change(`${field}.$[]${inner}`) }),
        () => ({
          docs: own,
          filter: {},
          update: change(`${field}.$[x]${inner}`),
          arrayFilters: [{ [`x${inner}`]: condition() }],
        }),
      )
    },
  }
  const kind = pick(kinds.flatMap((name) => Array(WEIGHTS[name]).fill(name)))
  return { kind, docs, others, options, isIndexed: chance(0.3), ...makers[kind]() }
}
