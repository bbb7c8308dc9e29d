// Offers the documents of an index's spans to a selection, in the order of the query as far as the index has it.
//
// The query may sort each field of the index in either direction, while documents that tie always come in the order of
// insertion. So the walk goes through one field in its direction, and gathers the rows that have the same value in it. A few
// such rows are sorted in memory. If there are many, they get a walk of their own through the next field.
//
// Where the index does not tell the order of some neighbouring rows, they form a tie, whose documents the selection sorts.
import type { MaybeAsync } from '../../../base/async/maybe-async.js'
import { type Binary, NO_BINARY } from '../../../codec/bytes.js'
import type { Direction } from '../../merge/ops.js'
import { endOfSortKey } from '../../merge/sort-key.js'
import { PLACE_BYTES } from '../../merge/version.js'
import { justAfter, startingWith } from '../../tree/tree.js'
import type { Collation } from '../collation/collation.js'
import type { Documents, Selection } from '../selection.js'
import { OVERFLOW, overflowIn } from './field-index.js'
import { intersection, type Span, spanOf } from './index-bounds.js'
import type { IndexRows } from './index-rows.js'

const ROWS_SORTED_IN_MEMORY = 32

export interface WalkOrder {
  readonly collation: Collation
  /** How many leading fields have a single value. */
  readonly fixed: number
  /** For each further field that the query sorts by. */
  readonly directions: readonly Direction[]
  /** Rows that are equal in all those fields are in the query's order too. */
  readonly tiesAreInOrder: boolean
  /** A document may have several rows. */
  readonly hasRepeats: boolean
}

/** Where an earlier walk has ended: the sort key for each of `directions`, and the place. */
export interface WalkStart {
  readonly keys: readonly Binary[]
  readonly place: Binary
}

/** The start of a key that has the values of this many fields. */
function valuesIn(key: Binary, fields: number): Binary {
  let end = 0
  for (let left = fields; left > 0; left--) end = endOfSortKey(key, end)
  return key.slice(0, end)
}

export class IndexWalk {
  readonly #documents: Documents
  readonly #rows: IndexRows
  readonly #order: WalkOrder
  readonly #selection: Selection
  readonly #seen: Set<Binary> | undefined
  /** What the keys of the present tie start with. */
  #tie: Binary | undefined
  /** The places of the tie so far, for as long as the query may skip all of it. */
  #unread: Binary[] = []

  constructor(documents: Documents, rows: IndexRows, order: WalkOrder, selection: Selection) {
    this.#documents = documents
    this.#rows = rows
    this.#order = order
    this.#selection = selection
    this.#seen = order.hasRepeats ? new Set() : undefined
  }

  *through(spans: readonly Span[], start: WalkStart | undefined): MaybeAsync<void> {
    if (overflowIn(this.#rows) > 0 && !(yield* this.#forward(startingWith(OVERFLOW)))) return
    const inOrder = this.#order.directions[0] === -1 ? spans.toReversed() : spans
    const parts =
      start && spans.length > 0 ? this.#partsAfter(valuesIn(spans[0].from, this.#order.fixed), start, 0) : undefined
    for (const [part, depth] of parts ?? [[undefined, 0] as const]) {
      for (const whole of inOrder) {
        const span = part ? intersection(whole, part) : whole
        if (span.from < span.to && !(yield* this.#walk(span, depth))) return
      }
    }
    this.#endTie()
  }

  /** The spans that follow `start` among the rows that begin with `prefix`, in order, and the depth to walk each at. */
  #partsAfter(prefix: Binary, start: WalkStart, depth: number): [Span, number][] {
    const { collation, directions, tiesAreInOrder } = this.#order
    const all = prefix === NO_BINARY ? { from: prefix, to: OVERFLOW } : spanOf(prefix)
    if (depth === directions.length)
      return [[tiesAreInOrder ? { ...all, from: justAfter(prefix.concat(start.place)) } : all, depth]]
    const values = prefix.concat(start.keys[depth])
    const equal = spanOf(values)
    const rest = directions[depth] === 1 ? { ...all, from: equal.to } : { ...all, to: equal.from }
    const inner: [Span, number][] = collation.isExact(start.keys[depth])
      ? this.#partsAfter(values, start, depth + 1)
      : [[equal, depth + 1]]
    return [...inner, [rest, depth]]
  }

  /** The rows of the span are equal in the first `depth` sorted fields. Each of these methods tells whether to go on. */
  *#walk(span: Span, depth: number): MaybeAsync<boolean> {
    const { fixed, directions } = this.#order
    if (!directions.includes(-1, depth)) return yield* this.#forward(span)
    const isBackward = directions[depth] === -1
    let { from, to } = span
    let scan = this.#rows.tree.scan({ from, to, isBackward })
    let [values, equal]: [Binary | undefined, Binary[]] = [undefined, []]
    for (;;) {
      const key = scan.next() || (yield* scan.load()) ? scan.key : undefined
      if (values === undefined || !key?.startsWith(values)) {
        for (const row of equal.sort(this.#compare)) if (!(yield* this.#offer(row))) return false
        if (key === undefined) return true
        ;[values, equal] = [valuesIn(key, fixed + depth + 1), []]
      }
      if (equal.push(key) <= ROWS_SORTED_IN_MEMORY) continue
      const group = spanOf(values)
      if (!(yield* this.#walk(group, depth + 1))) return false
      if (isBackward) to = group.from
      else from = group.to
      scan = this.#rows.tree.scan({ from, to, isBackward })
      ;[values, equal] = [undefined, []]
    }
  }

  *#forward(range: { from: Binary; to?: Binary }): MaybeAsync<boolean> {
    for (const scan = this.#rows.tree.scan(range); scan.next() || (yield* scan.load()); )
      if (!(yield* this.#offer(scan.key))) return false
    return true
  }

  readonly #compare = (left: Binary, right: Binary): number => {
    const { fixed, directions } = this.#order
    const at = directions.findIndex((_, depth) => !left.startsWith(valuesIn(right, fixed + depth + 1)))
    return (left < right ? -1 : 1) * (directions[at] ?? 1)
  };

  *#offer(key: Binary): MaybeAsync<boolean> {
    const selection = this.#selection
    if (this.#tie === undefined || !key.startsWith(this.#tie)) {
      if (this.#tie !== undefined && !this.#endTie()) return false
      this.#tie = this.#tieOf(key)
    }
    const place = key.slice(-PLACE_BYTES)
    if (!selection.mayAdd(place) || (this.#seen && this.#seen.size === this.#seen.add(place).size)) return true
    const isInOrder = this.#tie === undefined || selection.isCounting
    if (isInOrder && selection.unneeded > 0) return selection.passOver(1)
    if (this.#unread.push(place) <= selection.unneeded) return true
    for (const unread of this.#unread.splice(0)) {
      const version = yield* this.#documents.at(unread)
      if (version && !(isInOrder ? selection.next(version) : selection.add(version))) return false
    }
    return true
  }

  #tieOf(key: Binary): Binary | undefined {
    const { collation, fixed, directions, tiesAreInOrder } = this.#order
    for (let depth = 0; depth < directions.length && !collation.isLossless; depth++) {
      const values = valuesIn(key, fixed + depth + 1)
      if (!collation.isExact(values.slice(valuesIn(key, fixed + depth).length))) return values
    }
    if (tiesAreInOrder) return undefined
    return directions.length > 0 ? valuesIn(key, fixed + directions.length) : NO_BINARY
  }

  #endTie(): boolean {
    if (this.#unread.length > 0) this.#selection.passOver(this.#unread.splice(0).length)
    return this.#selection.endGroup()
  }
}
