import type { Binary } from '../../codec/bytes.js'
import { fieldOf } from '../merge/compare.js'
import type { Version } from '../merge/version.js'
import { Tree, type TreeKind } from '../tree/tree.js'
import { combine, type FieldIndex } from './field-index.js'

/** A row's key is the sort keys of some values, and then the place of their document. It has nothing else. */
export const INDEX_ROWS: TreeKind<true> = { isFiltered: false, isQueried: true, write() {}, read: () => true }

/** Stands for the values of a document whose arrays multiply to too many rows. It sorts after all values. */
export const OVERFLOW = '\xff' as Binary

/** The content of an index. */
export class IndexRows {
  readonly tree: Tree<true>
  /** For each field, how many documents have several values in it. */
  readonly several: number[]
  /** How many documents are under `OVERFLOW`. Every query looks at them. */
  overflow: number

  constructor(several: readonly number[], overflow = 0, tree = new Tree(INDEX_ROWS)) {
    this.several = [...several]
    this.overflow = overflow
    this.tree = tree
  }

  static empty({ info }: FieldIndex): IndexRows {
    return new IndexRows(info.fields.map(() => 0))
  }

  fork(): IndexRows {
    return new IndexRows(this.several, this.overflow, this.tree.fork())
  }

  change(index: FieldIndex, before: Version | undefined, after: Version | undefined): void {
    const [was, is] = [before && index.partOf(before), after && index.partOf(after)]
    const isInPlace = before?.place === after?.place
    if (was && is && isInPlace && index.topFields.every((name) => fieldOf(was, name) === fieldOf(is, name))) return
    const gone = before && was ? this.#count(index.keysOf(was), before.place, -1) : []
    const come = after && is ? this.#count(index.keysOf(is), after.place, 1) : []
    const kept = gone.length > 0 && come.length > 0 ? new Set(gone) : undefined
    for (const key of come) if (!kept?.delete(key)) this.tree.put(key, true, 0)
    for (const key of kept ?? gone) this.tree.delete(key)
  }

  /** Adds a document to `several` and `overflow` (`step` 1) or removes it (-1), and returns the keys of its rows. */
  #count(keys: Binary[][], place: Binary, step: 1 | -1): Binary[] {
    if (keys.length === 1 && keys[0].length === 1) return [(keys[0][0] + place) as Binary]
    for (let at = 0; at < keys.length; at++) if (keys[at].length > 1) this.several[at] += step
    const combinations = combine(keys)
    if (!combinations) this.overflow += step
    return (combinations ?? [[OVERFLOW]]).map((values) => (values.join('') + place) as Binary)
  }
}
