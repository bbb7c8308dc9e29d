// The stages that read other collections.
import { isPlainObject } from '../../../codec/value-encoder.js'
import type { Document, Path } from '../../merge/compare.js'
import { ValueMap } from '../collation/value-map.js'
import { asCount, asObject, asText, fieldsOf } from '../expression/operands.js'
import { isPresent, parseField, type Scope } from '../expression/scope.js'
import { someAt, valuesAt } from '../paths.js'
import { type Context, gather, mapping, matcherIn, type Stages, withNested } from './stage.js'

type Source = () => readonly Document[]

/** A collection's name, or the documents themselves. Without either, the pipeline must make its own. */
function sourceOf(from: unknown, pipeline: unknown, { source }: Context): Source {
  if (Array.isArray(from)) return () => from.map(asObject)
  const makesOwn = Array.isArray(pipeline) && pipeline[0]?.$documents !== undefined
  return from === undefined && makesOwn ? () => [] : source(asText(from))
}

/** Finds the documents that have one of some values at a path, through a table that is built once. Unless `absent` is null, a document that lacks the field is never found. */
function finderOf(
  source: Source,
  path: Path,
  { collation, budget }: Scope,
  absent?: null,
): (values: unknown[]) => Document[] {
  let docs: readonly Document[] | undefined
  const places = new ValueMap<number[]>(collation)
  const file = (value: unknown, place: number): void => {
    const known = places.get(value)
    if (!known) places.set(value, [place])
    else if (known.at(-1) !== place) known.push(place)
  }
  return (values) => {
    if (!docs) {
      docs = source()
      for (const [place, doc] of docs.entries()) {
        someAt(doc, path, (found, isItem) => {
          if (found !== undefined || absent === null || someAt(doc, path, isPresent)) file(found ?? null, place)
          if (Array.isArray(found) && !isItem) for (const item of found) file(item, place)
          return false
        })
      }
    }
    const found = new Set<number>()
    for (const value of budget.read(values)) {
      const matches = places.get(value) ?? []
      budget.spend(matches.length)
      for (const place of matches) found.add(place)
    }
    return [...found].sort((left, right) => left - right).map((place) => (docs as Document[])[place])
  }
}

export const JOINS: Stages = {
  $lookup(operand, context, name) {
    const { scope } = context
    const fields = fieldsOf(operand, 'from? as localField? foreignField? let? pipeline?')
    const source = sourceOf(fields.from, fields.pipeline, context)
    const as = parseField(fields.as)
    let candidatesOf: (doc: Document) => readonly Document[] = source
    if (fields.pipeline === undefined || fields.localField !== undefined || fields.foreignField !== undefined) {
      const { localField, foreignField } = fieldsOf(operand, 'from? as localField foreignField let? pipeline?')
      const [local, find] = [parseField(localField), finderOf(source, parseField(foreignField), scope, null)]
      candidatesOf = (doc) => {
        const values = valuesAt(doc, local)
        return find(values.length > 0 ? values : [null])
      }
    }
    const given = asObject(fields.let ?? {})
    const values = Object.values(given).map(scope.compile)
    const [inner, ...variables] = scope.declare(...Object.keys(given))
    const run = context.pipeline(fields.pipeline ?? [], inner)
    return mapping((doc) => {
      for (const [at, variable] of variables.entries()) variable.value = values[at](doc)
      return scope.budget.admit(name, withNested(doc, as, gather(name, run(candidatesOf(doc)), scope)))
    })
  },
  $graphLookup(operand, context, name) {
    const { scope } = context
    const names = 'from startWith connectFromField connectToField as maxDepth? depthField? restrictSearchWithMatch?'
    const fields = fieldsOf(operand, names)
    const [as, from, to] = [fields.as, fields.connectFromField, fields.connectToField].map(parseField)
    const find = finderOf(sourceOf(fields.from, undefined, context), to, scope)
    const depthPath = fields.depthField === undefined ? undefined : parseField(fields.depthField)
    const deepest = fields.maxDepth === undefined ? Infinity : asCount(fields.maxDepth, 0)
    const [start, matcher] = [scope.compile(fields.startWith), matcherIn(fields.restrictSearchWithMatch, scope)]
    return mapping((doc) => {
      const reached = new Map<Document, Document>()
      let values: unknown[] = [start(doc)].flat().filter((value) => value !== undefined)
      for (let depth = 0; depth <= deepest && values.length > 0; depth++) {
        const found = find(values).filter((other) => !reached.has(other) && matcher.test(other))
        for (const other of found) reached.set(other, depthPath ? withNested(other, depthPath, depth) : other)
        values = found.flatMap((other) => valuesAt(other, from))
      }
      return scope.budget.admit(name, withNested(doc, as, gather(name, reached.values(), scope)))
    })
  },
  $unionWith(operand, context) {
    const { coll, pipeline } = fieldsOf(isPlainObject(operand) ? operand : { coll: operand }, 'coll? pipeline?')
    const [source, run] = [sourceOf(coll, pipeline, context), context.pipeline(pipeline ?? [], context.scope)]
    return function* (rows) {
      yield* rows
      yield* run(source())
    }
  },
}
