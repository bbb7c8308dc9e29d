// Offers the documents of an index's spans to a selection, in the order of the query as far as the index has it.
//
// The query may sort each field of the index in either direction, while documents that tie always come in the order of
// insertion. So the walk goes through one field in its direction, and gathers the rows that have the same value in it. A few
// such rows are sorted in memory. If there are many, they get a walk of their own through the next field.
import type { MaybeAsync } from '../../base/async/maybe-async.js'
import type { Binary } from '../../codec/bytes.js'
import type { Direction } from '../merge/ops.js'
import { endOfSortKey } from '../merge/sort-key.js'
import { PLACE_BYTES } from '../merge/version.js'
import { startingWith } from '../tree/tree.js'
import { type Span, spanOf } from './index-bounds.js'
import { type IndexRows, OVERFLOW } from './index-rows.js'
import type { Documents, Selection } from './selection.js'

const ROWS_SORTED_IN_MEMORY = 32

export interface WalkOrder {
  /** How many leading fields have a single value. */
  readonly fixed: number
  /** For each further field that the query sorts by. */
  readonly directions: readonly Direction[]
  /** Rows that are equal in all those fields are in the query's order too. */
  readonly tiesAreInOrder: boolean
  /** A document may have several rows. */
  readonly hasRepeats: boolean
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
  /** The sorted values of the group of rows that is being added. */
  #tie: Binary | undefined

  constructor(documents: Documents, rows: IndexRows, order: WalkOrder, selection: Selection) {
    this.#documents = documents
    this.#rows = rows
    this.#order = order
    this.#selection = selection
    this.#seen = order.hasRepeats ? new Set() : undefined
  }

  *through(spans: readonly Span[]): MaybeAsync<void> {
    if (this.#rows.overflow > 0 && !(yield* this.#forward(startingWith(OVERFLOW)))) return
    for (const span of this.#order.directions[0] === -1 ? spans.toReversed() : spans)
      if (!(yield* this.#walk(span, 0))) return
    this.#selection.endGroup()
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
    const { fixed, directions, tiesAreInOrder } = this.#order
    const selection = this.#selection
    if (!tiesAreInOrder && directions.length > 0 && !(this.#tie && key.startsWith(this.#tie))) {
      if (!selection.endGroup()) return false
      this.#tie = valuesIn(key, fixed + directions.length)
    }
    const place = key.slice(-PLACE_BYTES)
    if (!selection.mayAdd(place) || (this.#seen && this.#seen.size === this.#seen.add(place).size)) return true
    const version = yield* this.#documents.at(place)
    return !version || (tiesAreInOrder ? selection.next(version) : selection.add(version))
  }
}
