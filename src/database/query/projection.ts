import { describe, PlaitError } from '../../base/errors.js'
import { invalidArgument } from '../../base/options/arguments.js'
import { setOwn } from '../../codec/value-decoder.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { checkList } from '../engine/input.js'
import { copy, type Document, type Path } from '../merge/compare.js'
import type { Environment } from './environment.js'
import { Matcher } from './filter.js'
import { nameOf, parsePath } from './paths.js'

/** Gives the caller's own copy of a document, with the fields that were asked for. */
export type Shape = (doc: Document) => Document

/** What becomes of a field. `undefined` leaves it out. */
type Leaf = (value: unknown) => unknown
type Tree = Map<string, Tree | Leaf>

export const AS_IT_IS: Shape = (doc) => copy(doc)

const KEEP: Leaf = (value) => copy(value)
const DROP: Leaf = () => undefined

/** Builds the tree of a projection. A path that names a whole field overrides any path within that field. */
function treeOf(leaves: readonly (readonly [Path, Leaf])[]): Tree {
  const root: Tree = new Map()
  for (const [path, leaf] of leaves) {
    let tree: Tree | Leaf = root
    for (const step of path.slice(0, -1)) {
      if (!(tree instanceof Map)) break
      if (!tree.has(step)) tree.set(step, new Map())
      tree = tree.get(step) as Tree | Leaf
    }
    if (tree instanceof Map) tree.set(path[path.length - 1], leaf)
  }
  return root
}

/** `rest` is for the fields that the tree does not name. */
function project(value: unknown, tree: Tree, rest: Leaf): unknown {
  if (Array.isArray(value)) return value.map((item) => project(item, tree, rest)).filter((item) => item !== undefined)
  if (!isPlainObject(value)) return rest(value)
  const doc: Document = {}
  for (const [name, member] of Object.entries(value)) {
    const branch = tree.get(name) ?? rest
    const kept = branch instanceof Map ? project(member, branch, rest) : branch(member)
    if (kept !== undefined) setOwn<unknown>(doc, name, kept)
  }
  return doc
}

function shapeOf(leaves: readonly (readonly [Path, Leaf])[], rest: Leaf): Shape {
  const tree = treeOf(leaves)
  return (doc) => project(doc, tree, rest) as Document
}

const each = (paths: readonly Path[], leaf: Leaf): [Path, Leaf][] => paths.map((path) => [path, leaf])

export const picking = (paths: readonly Path[]): Shape => shapeOf(each(paths, KEEP), DROP)

const omitting = (paths: readonly Path[]): Shape => shapeOf(each(paths, DROP), KEEP)

function slicing(field: string, given: unknown): Leaf {
  const [first, count] = Array.isArray(given) ? given : [given]
  if (!Number.isInteger(first) || (Array.isArray(given) && !(Number.isInteger(count) && count > 0))) {
    throw invalidArgument(`$slice of ${describe(field)}`, 'a count, or a start and a count', given)
  }
  const slice = (items: unknown[]): unknown[] => {
    if (count !== undefined) return items.slice(first).slice(0, count)
    return first < 0 ? items.slice(first) : items.slice(0, first)
  }
  return (value) => copy(Array.isArray(value) ? slice(value) : value)
}

function firstMatch(condition: unknown, environment: Environment): Leaf {
  const matcher = new Matcher(
    { items: { $elemMatch: condition instanceof RegExp ? { $regex: condition } : condition } },
    environment,
  )
  const test = (item: unknown): boolean => matcher.test({ items: [item] })
  return (value) => {
    const found = Array.isArray(value) ? value.find(test) : undefined
    return found === undefined ? undefined : [copy(found)]
  }
}

/** The leaf for `{ $elemMatch }`, or for a `{ $slice }` of counts alone. A `$project` stage takes these too. */
export function arrayProjection(field: string, given: unknown, environment: Environment): Leaf | undefined {
  if (!isPlainObject(given) || Object.keys(given).length !== 1) return undefined
  if ('$elemMatch' in given) return firstMatch(given.$elemMatch, environment)
  return [given.$slice].flat().every((count) => typeof count === 'number') ? slicing(field, given.$slice) : undefined
}

function projecting(projection: unknown, primaryKey: string, environment: Environment): Shape {
  if (Array.isArray(projection)) return picking([[primaryKey], ...projection.map(parsePath)])
  if (!isPlainObject(projection))
    throw invalidArgument('projection', 'an object such as { name: 1 }, or null', projection)
  const leaves: [Path, Leaf][] = []
  let [included, excluded]: (Path | undefined)[] = []
  const [matched, sliced]: string[][] = [[], []]
  for (const [field, given] of Object.entries(projection)) {
    const path = parsePath(field)
    const [operator, ...more] = isPlainObject(given) ? Object.keys(given) : []
    const operand = (given as Document | undefined)?.[operator]
    let leaf = given ? KEEP : DROP
    if (operator === '$slice' && more.length === 0) leaf = slicing(field, operand)
    else if (operator === '$elemMatch' && more.length === 0) leaf = firstMatch(operand, environment)
    else if (![0, 1, false, true].includes(given as number) || path.includes('$')) {
      const hint = 'The options of find go third, and aggregate computes fields'
      throw new PlaitError(
        'INVALID_ARGUMENT',
        `In a projection, ${describe(field)} must be 1, 0, $slice or $elemMatch. ${hint}`,
      )
    }
    leaves.push([path, leaf])
    if (operator) (operator === '$slice' ? sliced : matched).push(field)
    if (field === primaryKey || operator) continue
    if (leaf === DROP) excluded = path
    else included = path
  }
  if (included && excluded) {
    const message = `A projection cannot both keep ${nameOf(included)} and leave out ${nameOf(excluded)}`
    throw new PlaitError('INVALID_ARGUMENT', `${message}. Only the primary key can be left out beside kept fields`)
  }
  const keepsRest = !included && (excluded || (!projection[primaryKey] && (sliced.length > 0 || matched.length === 0)))
  if (keepsRest) return shapeOf(leaves, KEEP)
  const shape = shapeOf([[[primaryKey], KEEP], ...leaves], DROP)
  if (matched.length === 0) return shape
  // As in MongoDB, the fields of `$elemMatch` come last.
  return (doc) =>
    Object.fromEntries(
      Object.entries(shape(doc)).sort(([left], [right]) => matched.indexOf(left) - matched.indexOf(right)),
    )
}

export function parseShape(
  { projection, pick, omit }: { projection?: unknown; pick?: readonly string[]; omit?: readonly string[] },
  primaryKey: string,
  environment: Environment,
): Shape {
  const shapes: Shape[] = []
  if (projection !== undefined && projection !== null) shapes.push(projecting(projection, primaryKey, environment))
  if (pick !== undefined && checkList('pick', pick).length > 0) shapes.push(picking(pick.map(parsePath)))
  if (omit !== undefined) shapes.push(omitting(checkList('omit', omit).map(parsePath)))
  return shapes.length === 0 ? AS_IT_IS : (doc) => shapes.reduce((shaped, shape) => shape(shaped), doc)
}
