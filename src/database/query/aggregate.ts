import { describe, mistake, PlaitError } from '../../base/errors.js'
import { invalidArgument } from '../../base/options/arguments.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { checkList } from '../engine/input.js'
import { copy, type Document } from '../merge/compare.js'
import { type Environment, PLAIN } from './environment.js'
import { anyScope, scopeOf, takeExpression } from './expression/expressions.js'
import { errorOf, type Scope } from './expression/scope.js'
import { FLOW } from './pipeline/flow.js'
import { GROUPING } from './pipeline/grouping.js'
import { JOINS } from './pipeline/joins.js'
import { RESHAPING } from './pipeline/reshaping.js'
import { SERIES } from './pipeline/series.js'
import { type Context, gather, type Stages, type Step } from './pipeline/stage.js'
import { QUERY_LIMITS } from './query-limits.js'

const STAGES: Stages = { ...FLOW, ...RESHAPING, ...GROUPING, ...JOINS, ...SERIES }

/** What it costs to pass a document on, against a simple operator. */
const ROW_STEPS = 4

function compileStage(stage: unknown, context: Context): Step {
  if (!isPlainObject(stage)) throw invalidArgument('A stage', 'an object', stage)
  const [name, ...others] = Object.keys(stage)
  if (name === undefined || others.length > 0) throw mistake('A stage must have exactly one field, such as $match')
  if (!Object.hasOwn(STAGES, name)) throw mistake(`The pipeline has an unknown stage, ${describe(name)}`)
  let step: Step
  try {
    step = STAGES[name](stage[name], context, name)
  } catch (error) {
    throw errorOf(name, error)
  }
  const { budget } = context.scope
  return function* (rows) {
    try {
      if (Array.isArray(rows)) budget.spend(rows.length)
      for (const doc of step(rows)) {
        budget.spend(ROW_STEPS)
        yield doc
      }
    } catch (error) {
      throw errorOf(name, error)
    }
  }
}

function compile(given: unknown, scope: Scope, source: Context['source']): Step {
  const stages = checkList('pipeline', given as unknown[])
  if (stages.length > QUERY_LIMITS.stages)
    throw new PlaitError('TOO_LARGE', `A pipeline can have at most ${QUERY_LIMITS.stages} stages`)
  const context: Context = { scope, source, pipeline: (inner, innerScope) => compile(inner, innerScope, source) }
  const steps = stages.map((stage) => compileStage(stage, context))
  return (rows) => steps.reduce((input, step) => step(input), rows)
}

/** A pipeline, checked and copied. Its first `$match` is kept apart, since an index can serve it. */
export class Pipeline {
  readonly filter: unknown
  /** The other collections that it reads. */
  readonly collections = new Set<string>()
  readonly #stages: readonly unknown[]
  /** An update runs its pipeline on each document in turn. One that reads no collection need be compiled only once. */
  #compiled: { scope: Scope; step: Step } | undefined

  constructor(given: readonly unknown[]) {
    const [first] = checkList('pipeline', given)
    const leads = isPlainObject(first) && Object.keys(first).join() === '$match'
    this.filter = leads ? first.$match : {}
    this.#stages = takeExpression(given.slice(Number(leads)))
    compile(this.#stages, anyScope(PLAIN), (name) => {
      this.collections.add(name)
      return () => []
    })
  }

  /** `docsOf` gives another collection, for `$lookup` and similar stages. */
  run(docs: readonly Document[], docsOf: (collection: string) => Document[], environment: Environment): Document[] {
    if (this.#compiled?.scope.environment !== environment || this.collections.size > 0) {
      const scope = scopeOf(environment)
      this.#compiled = { scope, step: compile(this.#stages, scope, (name) => () => docsOf(name)) }
    }
    const { scope, step } = this.#compiled
    scope.budget.reset(docs)
    for (const name of this.collections) scope.budget.addInput(docsOf(name))
    return gather('The result of the pipeline', step(docs), scope).map((doc) => copy(doc))
  }
}
