// What all stages share. A stage never changes a document, so documents and their parts are shared freely.
import { isPlainObject } from '../../../codec/value-encoder.js'
import { type Document, fieldOf, type Path } from '../../merge/compare.js'
import { ValueMap } from '../collation/value-map.js'
import { put } from '../expression/objects.js'
import { isTrue, refuse } from '../expression/operands.js'
import type { Evaluate, Scope } from '../expression/scope.js'
import { Matcher } from '../filter.js'
import { Order, parseSort } from '../sort.js'

export type Rows = Iterable<Document>

/** It reads its input only as far as its output is read. */
export type Step = (rows: Rows) => Rows

export interface Context {
  readonly scope: Scope
  /** Gives a function that reads a collection. */
  source(name: string): () => readonly Document[]
  pipeline(stages: unknown, scope: Scope): Step
}

/** Like an operator, it may throw an `Error` whose message goes on from its name. */
export type Stage = (operand: unknown, context: Context, name: string) => Step

export type Stages = Readonly<Record<string, Stage>>

export const mapping = (change: (doc: Document) => Document | undefined): Step =>
  function* (rows) {
    for (const doc of rows) {
      const changed = change(doc)
      if (changed) yield changed
    }
  }

export const gather = (name: string, rows: Rows, { budget }: Scope): Document[] => {
  const hold = budget.holder(name)
  return Array.from(rows, (doc) => hold(doc))
}

/** The value at a path that leads through objects alone. */
export const nestedIn = (doc: unknown, path: Path): unknown =>
  path.reduce((value, step) => (isPlainObject(value) ? fieldOf(value, step) : undefined), doc)

/** A copy with a value at a path. Whatever is on the way becomes an object. */
export function withNested(doc: unknown, path: Path, value: unknown, at = 0): Document {
  const holder = isPlainObject(doc) ? { ...doc } : {}
  return put(
    holder,
    path[at],
    at + 1 === path.length ? value : withNested(fieldOf(holder, path[at]), path, value, at + 1),
  )
}

export function matcherIn(filter: unknown, scope: Scope): Matcher {
  return new Matcher(filter, { ...scope.environment, textIndex: undefined, exactField: undefined }, (given) => {
    const evaluate = scope.compile(given)
    return (doc) => isTrue(evaluate(doc))
  })
}

export function orderOf(sort: unknown, { environment }: Scope): Order {
  const fields = parseSort(sort)
  return fields.length > 0 ? new Order(fields, environment.collation) : refuse('one or more fields to sort by', sort)
}

export function sorted(docs: readonly Document[], order: Order): Document[] {
  const rows = docs.map((doc) => ({ doc, keys: order.keysOf(doc) }))
  return rows.sort((left, right) => order.compareKeys(left.keys, right.keys)).map(({ doc }) => doc)
}

/** The documents that share a key, in the order of their keys. */
export function partitionsOf(docs: readonly Document[], keyOf: Evaluate, scope: Scope): Document[][] {
  const byKey = new ValueMap<Document[]>(scope.collation)
  const partitions: [unknown, Document[]][] = []
  for (const doc of docs) {
    const key = scope.budget.read(keyOf(doc) ?? null)
    const known = byKey.get(key)
    if (known) known.push(doc)
    else byKey.set(key, partitions[partitions.push([key, [doc]]) - 1][1])
  }
  return partitions.sort(([left], [right]) => scope.compare(left, right)).map(([, members]) => members)
}
