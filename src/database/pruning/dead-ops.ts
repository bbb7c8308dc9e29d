// The problem: a compaction must take out of a document's edits what no longer shows, and yet leave each entry something that is
// right by itself. Squashing edits into a state would not do: a late increment could not be put among them, and two concurrent
// compactions could not be merged.
//
// So it only drops operations that are dead. Going from the last edit to the first, it keeps a tree of the paths that a later
// `set` or `unset` overwrites for certain.
//
// Invariants:
// 1. What is left gives the same document as all edits did, with its fields in the same order.
// 2. An edit with an idempotency key overwrites nothing for certain, since a late one with the same key would displace it. Nor does
//    a path with an array index, which a late edit can make point elsewhere.
// 3. A dead operation may still have created its field, and so have given it its place. Of a run of those, the first stays as
//    `set` to null, unless an insert or an enclosing value has the field. A dead value inside those becomes null too.
//
// Which operation is the first of its run shows only later in the walk. So the edits are gone through twice: `survey` finds
// those, and `reduce` rewrites.
//
// Example: `insert {a: 1}`, `set b 1`, `inc b 1`, `set a 2`, `set b 5` becomes `insert {a: null}`, `set b null`, `set a 2`, `set b 5`.
import { setOwn } from '../../codec/value-decoder.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { type Document, fieldOf, type Id, indexIn, isSame, type Path } from '../merge/compare.js'
import { type Op, VERSION_FIELD, WHOLE } from '../merge/ops.js'

interface Node {
  /** A later operation overwrites this path. For the root it is a `replace` or a `delete`, whose name this is. */
  deadBy?: Op[0] | undefined
  /** The earliest dead operation so far that would create the field. */
  creator?: number | undefined
  children?: Map<string, Node> | undefined
}

const NEVER_CREATES = new Set<Op[0]>(['unset', 'pull', 'pop', 'slice', 'sort'])

export class DeadOps {
  #documents = new Map<string, Node>()
  /** The numbers of the dead operations that must stay for their field's place. */
  readonly #needed = new Set<number>()
  /** Numbers the operations in the order of the walk. */
  #count = 0
  #isSurveying = true

  /** `document` is any text that tells documents apart. */
  survey(document: string, id: Id, ops: readonly Op[], isCertain: boolean): void {
    this.#walk(document, id, ops, isCertain)
  }

  /** Call it with the same edits as `survey`, in the same order. It gives `ops` itself if all of them stay. */
  reduce(document: string, id: Id, ops: readonly Op[], isCertain: boolean): readonly Op[] {
    if (this.#isSurveying) {
      for (const root of this.#documents.values()) this.#endRuns(root)
      this.#documents = new Map()
      this.#count = 0
      this.#isSurveying = false
    }
    return this.#walk(document, id, ops, isCertain)
  }

  #walk(document: string, id: Id, ops: readonly Op[], isCertain: boolean): readonly Op[] {
    const root = this.#documents.get(document) ?? {}
    const left: Op[] = []
    for (const op of ops.toReversed()) {
      this.#count++
      const kept = op[1].length > 0 ? this.#onField(root, op, isCertain) : this.#onDocument(root, id, op, isCertain)
      if (kept) left.push(kept)
    }
    if (root.deadBy || root.children) this.#documents.set(document, root)
    left.reverse()
    return left.length === ops.length && left.every((op, at) => op === ops[at]) ? ops : left
  }

  #onDocument(root: Node, id: Id, op: Op, isCertain: boolean): Op | undefined {
    const [name] = op
    if (root.deadBy === 'delete' || (root.deadBy && (name === 'replace' || name === 'upgrade'))) return undefined
    let kept = op
    if (op[0] === 'upgrade') {
      const parts = op[3].map((part) => this.#blankedPart(root, part))
      if (parts.some((part, at) => part !== op[3][at])) kept = ['upgrade', WHOLE, op[2], parts]
    } else if (op[0] === 'insert' || op[0] === 'ensure' || op[0] === 'replace') {
      // A second insert adds only the fields that the document lacks, and so vouches for none beneath them.
      const depth = !isCertain ? 0 : op[0] === 'replace' ? Infinity : 1
      const doc = root.deadBy ? emptied(op[2], id) : (blanked(op[2], root, depth) as Document)
      if (doc !== op[2]) kept = [op[0], WHOLE, doc]
    }
    this.#endRuns(root)
    if (isCertain && (name === 'replace' || name === 'delete'))
      Object.assign(root, { deadBy: name, children: undefined })
    return kept
  }

  #onField(root: Node, op: Op, isCertain: boolean): Op | undefined {
    if (root.deadBy) return undefined
    const [name, path] = op
    if (op[0] === 'rename') {
      for (const moved of [path, op[2]]) this.#revive(root, moved)
      return op
    }
    const [node, depth] = nodeAt(root, path)
    if (node.deadBy) return this.#onDead(node, path.slice(0, depth), op, isCertain)
    let kept = op
    if (depth === path.length) {
      const value = op[0] === 'set' && blanked(op[2], node, isCertain ? Infinity : 0)
      if (op[0] === 'set' && value !== op[2]) kept = ['set', path, value]
      this.#endRuns(node)
    }
    // An upgrade reads the version, so an earlier one still matters.
    const overwrites = (name === 'set' || name === 'unset') && path[0] !== VERSION_FIELD
    if (isCertain && overwrites && path.every((step) => indexIn(step) < 0)) markDead(root, path, name)
    return kept
  }

  #onDead(node: Node, path: Path, op: Op, isCertain: boolean): Op | undefined {
    const isExact = op[1].length === path.length
    if (op[0] === 'unset' && isExact) {
      this.#endRuns(node)
      return op
    }
    if (NEVER_CREATES.has(op[0])) return undefined
    if (!isCertain) this.#endRuns(node)
    node.creator = this.#count
    if (!this.#needed.has(this.#count)) return undefined
    return op[0] === 'set' && isExact && op[2] === null ? op : ['set', path, null]
  }

  #blankedPart(root: Node, part: Op): Op {
    const [node, depth] = nodeAt(root, part[1])
    if (part[0] !== 'set') return part
    const value = node.deadBy ? null : depth === part[1].length ? blanked(part[2], node, 0) : part[2]
    return value === part[2] ? part : ['set', part[1], value]
  }

  /** A rename reads this path, so what was written to it before matters after all. */
  #revive(root: Node, path: Path): void {
    const [node, depth] = nodeAt(root, path)
    if (!node.deadBy && depth < path.length) return
    this.#endRuns(node)
    Object.assign(node, { deadBy: undefined, children: undefined })
  }

  /** Something has come between, after which earlier operations say nothing of whether these fields exist. */
  #endRuns(node: Node): void {
    if (node.creator !== undefined && this.#isSurveying) this.#needed.add(node.creator)
    node.creator = undefined
    for (const child of node.children?.values() ?? []) this.#endRuns(child)
  }
}

/** The deepest node on a path, or the first that is dead, with the number of steps to it. */
function nodeAt(root: Node, path: Path): [node: Node, depth: number] {
  let [node, depth] = [root, 0]
  for (
    let child = node.children?.get(path[0]);
    child;
    child = depth < path.length ? node.children?.get(path[depth]) : undefined
  )
    [node, depth] = [child, depth + 1]
  return [node, depth]
}

function markDead(root: Node, path: Path, name: Op[0]): void {
  let node = root
  for (const step of path) {
    node.children ??= new Map()
    const child = node.children.get(step) ?? {}
    node.children.set(step, child)
    node = child
  }
  Object.assign(node, { deadBy: name, children: undefined })
}

/** Only the fields that hold the id stay, since a device that cannot read the later write yet shows this document. */
function emptied(doc: Document, id: Id): Document {
  const fields = Object.entries(doc)
  const kept = fields.filter(([, value]) => isSame(value, id))
  return kept.length < fields.length ? Object.fromEntries(kept) : doc
}

/** A value with null for what is dead in it, or the value itself. It takes over the creation of the fields up to `vouches` levels down. */
function blanked(value: unknown, { children }: Node, vouches: number): unknown {
  if (!children || !isPlainObject(value)) return value
  let result = value
  for (const name of children.size < 8 ? children.keys() : Object.keys(value)) {
    const [child, field] = [children.get(name), fieldOf(value, name)]
    if (!child || field === undefined) continue
    if (child.deadBy && vouches > 0) child.creator = undefined
    const left = child.deadBy ? null : blanked(field, child, vouches - 1)
    if (left === field) continue
    if (result === value) result = { ...value }
    setOwn(result, name, left)
  }
  return result
}
