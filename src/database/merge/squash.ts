// Makes a series of edits shorter to replay. The result must have the same effect on any document, since a late edit can
// change what the series starts from.
import { indexIn, type Path } from './compare.js'
import type { Edit } from './edit.js'
import { type Op, overlap } from './ops.js'

/** How many paths are followed at once, which keeps the work linear for wide updates. */
const TRACKED_PATHS = 64

/**
 * Whether a path has no array index. After a late edit an index may name another item, so an operation on an index is
 * never squashed.
 */
function isSteady(path: Path): boolean {
  return path.every((step) => indexIn(step) < 0)
}

/** One operation that does what these two on one path do, if there is one. */
function merged(earlier: Op, later: Op): Op | undefined {
  if (earlier[0] === 'set' && later[0] === 'set') return later
  if (later[0] !== 'inc' || (earlier[0] !== 'inc' && earlier[0] !== 'sum')) return undefined
  const counted = earlier[0] === 'sum' ? (earlier[2] as (number | bigint)[]) : [earlier[2], 1]
  if (Object.is(counted.at(-2), later[2])) counted[counted.length - 1] = Number(counted.at(-1)) + 1
  else counted.push(later[2], 1)
  return ['sum', later[1], counted]
}

function squashed(edits: readonly Edit[]): Edit[] {
  const squashedEdits: Edit[] = []
  let ops: Op[] | undefined
  /** The indexes in `ops` of the operations that no later one overlaps, so that a new one can be merged into them. */
  let open: number[] = []
  for (const edit of edits) {
    if (edit.onceKey !== null || edit.ops.some(([name, path]) => path.length === 0 || name === 'rename')) {
      squashedEdits.push(edit)
      ops = undefined
      continue
    }
    if (!ops) {
      ops = []
      open = []
      squashedEdits.push({ ...edit, ops })
    }
    for (const op of edit.ops) {
      const known = ops
      const at = open.find((place) => known[place][1].length === op[1].length && overlap(known[place][1], op[1]))
      const both = at === undefined ? undefined : merged(ops[at], op)
      if (both) ops[at as number] = both
      else {
        open = open.filter((place) => !overlap(known[place][1], op[1]))
        if (isSteady(op[1]) && open.length < TRACKED_PATHS) open.push(ops.length)
        ops.push(op)
      }
    }
  }
  return squashedEdits
}

const countOps = (edits: readonly Edit[]): number => edits.reduce((total, { ops }) => total + ops.length, 0)

/** Gives nothing unless it saves enough to be worth storing. */
export function squash(edits: readonly Edit[]): Edit[] | undefined {
  const shorter = squashed(edits)
  return countOps(shorter) * 4 <= countOps(edits) ? shorter : undefined
}
