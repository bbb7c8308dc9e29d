// The stages that change each document by itself.
import { describe } from '../../../base/errors.js'
import { isPlainObject } from '../../../codec/value-encoder.js'
import { type Document, fieldOf, isNumeric } from '../../merge/compare.js'
import { put } from '../expression/objects.js'
import { asFlag, asObject, asText, fieldsOf, isNil, isTrue, refuse } from '../expression/operands.js'
import { type Evaluate, isPresent, parseField, type Scope } from '../expression/scope.js'
import { arrayProjection } from '../projection.js'
import { mapping, nestedIn, type Stage, type Stages, type Step, withNested } from './stage.js'

/** For each field: whether it is kept, how it is computed, or the same for the fields within it. */
type Tree = Map<string, boolean | Evaluate | Tree>
type Leaf = (given: unknown, field: string) => boolean | Evaluate

function treeOf(fields: Document, leafOf: Leaf, root: Tree = new Map(), prefix = ''): Tree {
  for (const [name, given] of Object.entries(fields)) {
    const first = isPlainObject(given) ? Object.keys(given)[0] : undefined
    const path = parseField(prefix + name)
    if (first !== undefined && !first.startsWith('$')) {
      treeOf(given as Document, leafOf, root, `${prefix}${name}.`)
      continue
    }
    let tree = root
    for (const [at, step] of path.entries()) {
      const [known, isLast] = [tree.get(step), at + 1 === path.length]
      if (known !== undefined && (isLast || !(known instanceof Map)))
        throw new Error(`names ${describe(prefix + name)}, or a field around or within it, twice`)
      if (known === undefined) tree.set(step, isLast ? leafOf(given, prefix + name) : new Map())
      tree = tree.get(step) as Tree
    }
  }
  return root
}

const leavesOf = (tree: Tree): unknown[] =>
  [...tree.values()].flatMap((branch) => (branch instanceof Map ? leavesOf(branch) : branch))

/** Keeps only the fields of the tree, or all but those. */
function selected(value: unknown, tree: Tree, keepsRest: boolean): unknown {
  if (Array.isArray(value)) return value.map((item) => selected(item, tree, keepsRest)).filter(isPresent)
  if (!isPlainObject(value) && keepsRest) return value
  // What is no object becomes one if it is to get a computed field.
  if (!isPlainObject(value)) return leavesOf(tree).some((leaf) => typeof leaf === 'function') ? {} : undefined
  const doc: Document = {}
  for (const name of Object.keys(value)) {
    const branch = tree.get(name) ?? keepsRest
    const kept =
      branch instanceof Map ? selected(value[name], branch, keepsRest) : branch === true ? value[name] : undefined
    if (kept !== undefined) put(doc, name, kept)
  }
  return doc
}

/** Gives a function that adds the computed fields of a tree to a value, if it has any. */
function computing(tree: Tree, scope: Scope, stage: string): ((value: unknown, root: Document) => unknown) | undefined {
  const fields = [...tree].flatMap(([name, branch]) => {
    if (typeof branch === 'boolean') return []
    const compute =
      branch instanceof Map ? computing(branch, scope, stage) : (_: unknown, root: Document) => branch(root)
    return compute ? [[name, compute] as const] : []
  })
  const add = (value: unknown, root: Document): unknown => {
    if (Array.isArray(value)) return scope.list(stage, value, (item) => add(item, root))
    const doc = isPlainObject(value) ? { ...value } : {}
    const values = scope.list(stage, fields, ([name, compute]) => compute(fieldOf(doc, name), root))
    for (let at = 0; at < fields.length; at++) put(doc, fields[at][0], values[at])
    return doc
  }
  return fields.length > 0 ? add : undefined
}

const $project: Stage = (operand, { scope }, name) => {
  const tree = treeOf(asObject(operand), (given, field) => {
    if (typeof given === 'boolean' || isNumeric(given)) return isTrue(given)
    if (isPlainObject(given) && Object.keys(given).length === 0) refuse(`more than {} for ${describe(field)}`, given)
    const leaf = arrayProjection(field, given, scope.environment)
    return leaf ? (doc) => leaf(nestedIn(doc, parseField(field))) : scope.compile(given)
  })
  if (tree.size === 0) return (rows) => rows
  const id = tree.get('_id')
  const leaves = leavesOf(new Map([...tree].filter(([field]) => field !== '_id' || typeof id !== 'boolean')))
  const keepsRest = leaves.length === 0 ? id === false : leaves.includes(false)
  if (keepsRest && leaves.some(Boolean)) throw new Error('cannot both keep and leave out fields, other than _id')
  if (id === undefined) tree.set('_id', true)
  const add = computing(tree, scope, name)
  return mapping((doc) => {
    const kept = selected(doc, tree, keepsRest)
    return (add ? add(kept, doc) : kept) as Document
  })
}

const $set: Stage = (operand, { scope }, name) => {
  const add = computing(treeOf(asObject(operand), scope.compile), scope, name)
  return mapping((doc) => (add ? scope.budget.admit(name, add(doc, doc) as Document) : doc))
}

function replacing(expression: unknown, scope: Scope): Step {
  const evaluate = scope.compile(expression)
  return mapping((doc) => asObject(evaluate(doc)))
}

const VERDICTS = new Map(['KEEP', 'PRUNE', 'DESCEND'].map((name) => [name, { value: name.toLowerCase() }]))

export const RESHAPING: Stages = {
  $project,
  $set,
  $addFields: $set,
  $unset(operand, context, name) {
    const fields = [operand].flat().map(asText)
    return $project(Object.fromEntries(fields.map((field) => [field, 0])), context, name)
  },
  $replaceRoot: (operand, { scope }) => replacing(fieldsOf(operand, 'newRoot').newRoot, scope),
  $replaceWith: (operand, { scope }) => replacing(operand, scope),
  $redact(operand, { scope }) {
    const current = { value: undefined as unknown }
    const judge = scope.with(new Map([...VERDICTS, ['CURRENT', current]])).compile(operand)
    const redacted = (value: unknown, root: Document): unknown => {
      if (Array.isArray(value)) return value.map((item) => redacted(item, root)).filter(isPresent)
      if (!isPlainObject(value)) return value
      current.value = value
      const verdict = judge(root)
      if (verdict === 'keep' || verdict === 'prune') return verdict === 'keep' ? value : undefined
      if (verdict !== 'descend') refuse('$$KEEP, $$PRUNE or $$DESCEND', verdict)
      return Object.keys(value).reduce<Document>((doc, name) => put(doc, name, redacted(value[name], root)), {})
    }
    return mapping((doc) => redacted(doc, doc) as Document | undefined)
  },
  $unwind(operand) {
    const names = 'path includeArrayIndex? preserveNullAndEmptyArrays?'
    const fields = fieldsOf(typeof operand === 'string' ? { path: operand } : operand, names)
    if (!asText(fields.path).startsWith('$')) refuse('a path that begins with $', fields.path)
    const path = parseField(asText(fields.path).slice(1))
    const indexPath = fields.includeArrayIndex === undefined ? undefined : parseField(fields.includeArrayIndex)
    const preserves = asFlag(fields.preserveNullAndEmptyArrays ?? false)
    const numbered = (doc: Document, at: number | null): Document => (indexPath ? withNested(doc, indexPath, at) : doc)
    return function* (rows) {
      for (const doc of rows) {
        const items = nestedIn(doc, path)
        if (!Array.isArray(items)) {
          if (preserves || !isNil(items)) yield numbered(doc, null)
        } else if (items.length === 0 && preserves) yield numbered(withNested(doc, path, undefined), null)
        else for (const [at, item] of items.entries()) yield numbered(withNested(doc, path, item), at)
      }
    }
  },
}
