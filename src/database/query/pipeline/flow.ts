// The stages that choose and order documents.
import { PlaitError } from '../../../base/errors.js'
import { randomFraction } from '../environment.js'
import { asArray, asCount, asObject, fieldsOf } from '../expression/operands.js'
import { Order, parseSort } from '../sort.js'
import { checkTopLevel } from './grouping.js'
import { gather, mapping, matcherIn, type Stages, sorted } from './stage.js'

function writes(): never {
  throw new PlaitError('UNSUPPORTED', 'aggregate only reads, so it has no $out or $merge. Insert its results instead')
}

/** It may come as digits, as from a URL. */
const countOf = (given: unknown): number =>
  given === Infinity ? given : asCount(typeof given === 'string' && /^\d+$/.test(given) ? Number(given) : given, 0)

export const FLOW: Stages = {
  $out: writes,
  $merge: writes,
  $match(filter, { scope }) {
    const matcher = matcherIn(filter, scope)
    return mapping((doc) => (matcher.test(doc) ? doc : undefined))
  },
  $sort(sort, { scope }, name) {
    const order = new Order(parseSort(sort), scope.environment.collation)
    return (rows) => sorted(gather(name, rows, scope), order)
  },
  $skip(operand) {
    const count = countOf(operand)
    return (rows) => {
      let skipped = 0
      return mapping((doc) => (skipped++ < count ? undefined : doc))(rows)
    }
  },
  $limit(operand) {
    const count = countOf(operand)
    return function* (rows) {
      let left = count
      if (left === 0) return
      for (const doc of rows) {
        yield doc
        if (--left === 0) return
      }
    }
  },
  $sample(operand, { scope }, name) {
    const size = asCount(fieldsOf(operand, 'size').size, 0)
    return function* (rows) {
      const docs = gather(name, rows, scope)
      for (let left = Math.min(size, docs.length); left > 0; left--) {
        const at = Math.floor(randomFraction(scope.environment) * docs.length)
        yield docs[at]
        docs[at] = docs[docs.length - 1]
        docs.pop()
      }
    }
  },
  $documents(operand, { scope }) {
    const evaluate = scope.compile(operand)
    return () => asArray(evaluate({})).map(asObject)
  },
  $facet(operand, { scope, pipeline }, name) {
    const fields = Object.keys(asObject(operand)).map(checkTopLevel)
    const runs = Object.values(asObject(operand)).map((stages) => pipeline(stages, scope))
    return (rows) => {
      const docs = gather(name, rows, scope)
      const results = scope.list(name, runs, (run) => gather(name, run(docs), scope))
      return [Object.fromEntries(fields.map((field, at) => [field, results[at]]))]
    }
  },
}
