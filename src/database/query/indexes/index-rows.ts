import { fieldOf } from '../../merge/compare.js'
import type { Version } from '../../merge/version.js'
import { Tree, type TreeKind } from '../../tree/tree.js'
import type { Index } from './index-definition.js'

/** A row is only a key. */
export const INDEX_ROWS: TreeKind<true> = { isFiltered: false, isQueried: true, write() {}, read: () => true }

/** The content of an index. */
export class IndexRows {
  readonly tree: Tree<true>
  /** Sums over its documents. Each kind of index says what they mean. */
  readonly totals: number[]

  constructor(totals: readonly number[], tree = new Tree(INDEX_ROWS)) {
    this.totals = [...totals]
    this.tree = tree
  }

  static empty({ totals }: Index): IndexRows {
    return new IndexRows(new Array(totals).fill(0))
  }

  fork(): IndexRows {
    return new IndexRows(this.totals, this.tree.fork())
  }

  change(index: Index, before: Version | undefined, after: Version | undefined): void {
    const [was, is] = [before && index.partOf(before), after && index.partOf(after)]
    const isInPlace = before?.place === after?.place
    if (was && is && isInPlace && index.topFields?.every((name) => fieldOf(was, name) === fieldOf(is, name))) return
    const gone = before && was ? index.count(was, before.place, this.totals, -1) : []
    const come = after && is ? index.count(is, after.place, this.totals, 1) : []
    const kept = gone.length > 0 && come.length > 0 ? new Set(gone) : undefined
    for (const key of come) if (!kept?.delete(key)) this.tree.put(key, true, 0)
    for (const key of kept ?? gone) this.tree.delete(key)
  }
}
