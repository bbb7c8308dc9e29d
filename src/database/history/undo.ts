// The problem: to undo one write to a document, and keep what others have done since. Putting the old values back would
// overwrite later edits, and inverting each operation fails for one that a later edit has overtaken.
//
// So the document's edits are replayed twice, with the write and without it. Where the results differ, the second is wanted.
//
// Invariants:
// 1. A field that the write makes no difference to is never touched.
// 2. A revert carries the hash of its write in its idempotency key. Both are left out of each replay, unless the revert was
//    itself reverted. So writes can be undone one after another, and to undo one twice changes nothing.
//    A revert therefore names a document even if it changes nothing there, as when a later edit has overtaken the write.
// 3. What a later edit has built on stays: a document that it changed, and an array whose item it named by index.
//
// Example: the edits are `n = 1`, `n += 10` and `n += 5`. Without the second, `n` is 6 and not 16, so the revert is `n -= 10`.
import { HASH_BYTES, type Hash, hashToCid } from '../../codec/cid.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { applied, OpError, valueAt } from '../merge/apply-op.js'
import { type Document, fieldOf, indexIn, isSame, keyOf, type Path } from '../merge/compare.js'
import { type Edit, EMPTY_STATE, Replay } from '../merge/edit.js'
import { type Op, overlap, WHOLE } from '../merge/ops.js'
import { revertedBy } from './revert-key.js'

const cidOf = ({ order }: Edit): string => hashToCid(order.slice(-HASH_BYTES) as Hash)
const inserts = ({ ops }: Edit): boolean => ops.some(([name]) => name === 'insert' || name === 'ensure')

/** What stays of an undone edit: later edits were written for the upgraded document, or for a new one under its id. */
function remainsOf(edit: Edit, isInsertedLater: boolean): Edit {
  const ops = edit.ops.filter(([name]) => name === 'upgrade' || (name === 'delete' && isInsertedLater))
  return { ...edit, onceKey: null, ops }
}

/** The edits to replay, one for each of `edits`, if `target` is undone and if it is not. */
function standing(edits: readonly Edit[], target: Edit, isUndone: boolean): { edits: Edit[]; wasReverted: boolean } {
  // Edits with one idempotency key are one write, made on several devices.
  const nameOf = (edit: Edit): string => edit.onceKey ?? edit.order
  const byCid = new Map(edits.map((edit) => [cidOf(edit), edit]))
  const undone = new Set(isUndone ? [nameOf(target)] : [])
  let [isInsertedLater, wasReverted] = [false, false]
  const stand = (edit: Edit): Edit => {
    const reverted = byCid.get(revertedBy(edit.onceKey) ?? '')
    if (reverted && !undone.has(nameOf(edit))) {
      if (nameOf(reverted) === nameOf(target)) wasReverted = true
      else undone.add(nameOf(reverted))
    }
    if (reverted) return remainsOf(edit, false)
    if (undone.has(nameOf(edit))) return remainsOf(edit, isInsertedLater)
    isInsertedLater ||= inserts(edit)
    return edit
  }
  const rest = edits.toReversed().map(stand).reverse()
  return { edits: rest, wasReverted }
}

function replayed(edits: readonly Edit[]): Document | undefined {
  const replay = new Replay(EMPTY_STATE)
  for (const edit of edits) replay.apply(edit)
  return replay.state.doc
}

/** A stored document with one of its writes and without. */
export interface Undo {
  readonly withWrite: Document | undefined
  readonly without: Document | undefined
  /** The operations of the write. */
  readonly ops: readonly Op[]
  /** Items that later edits name by index, in arrays that the write may have rearranged. */
  readonly pinned: readonly Path[]
  /** An earlier revert of the write is in force. */
  readonly wasReverted: boolean
}

/** Gives nothing if the document is to stay as it is. `edits` are in log order. */
export function undoOf(edits: readonly Edit[], order: string): Undo | undefined {
  const at = edits.findIndex((edit) => edit.order === order)
  if (at < 0) return undefined
  const { ops } = edits[at]
  const { edits: rest, wasReverted } = standing(edits, edits[at], true)
  const [withWrite, without] = [replayed(standing(edits, edits[at], false).edits), replayed(rest)]
  const later = rest.slice(at + 1).flatMap((edit) => edit.ops.filter(([name]) => name !== 'upgrade'))
  if (!without && later.length > 0 && (withWrite || inserts(edits[at]))) return undefined
  const written = new Set(ops.flatMap(([name, path]) => (name === 'upgrade' ? [] : [keyOf(path)])))
  const pinned = later.flatMap(([, path]) => {
    const within = Array.from(path.keys()).findIndex((length) => written.has(keyOf(path.slice(0, length))))
    const isIndex = (step: string, depth: number): boolean =>
      depth >= within && indexIn(step) >= 0 && Array.isArray(valueAt(withWrite, path.slice(0, depth)))
    return within >= 0 && path.some(isIndex) ? [path] : []
  })
  return { withWrite, without, ops, pinned, wasReverted }
}

/** The narrowest paths at which two values differ. An array counts as one value. */
function differences(one: unknown, other: unknown, path: Path): Path[] {
  if (isSame(one, other)) return []
  if (!isPlainObject(one) || !isPlainObject(other)) return [path]
  const names = new Set([...Object.keys(one), ...Object.keys(other)])
  return [...names].flatMap((name) => differences(fieldOf(one, name), fieldOf(other, name), [...path, name]))
}

/** The opposites of `$inc`, `$push` and `$pull`. Unlike an assignment, they keep the edits of a device that is offline. */
function relativeOps(path: Path, is: unknown, wanted: unknown): Op[] {
  if (typeof is === 'number' && typeof wanted === 'number')
    return Number.isFinite(wanted - is) ? [['inc', path, wanted - is]] : []
  if (!Array.isArray(is) || !Array.isArray(wanted)) return []
  const kept = new Set(wanted.map(keyOf))
  const first = wanted.findIndex((item, at) => !isSame(item, is[at]))
  return [
    ['pull', path, is.filter((item) => !kept.has(keyOf(item)))],
    ['push', path, wanted.slice(first, first + wanted.length - is.length), first < is.length ? first : null],
  ]
}

const RELATIVE = new Set<Op[0]>(['inc', 'push', 'add', 'pull', 'pop'])

/** The operations that undo a write in `current`. All three documents are in the app's form. */
export function opsToUndo(
  current: Document,
  { withWrite, without, ops, pinned }: Undo,
  managed: readonly string[],
): Op[] {
  const relative = new Set(ops.flatMap(([name, path]) => (RELATIVE.has(name) ? [keyOf(path)] : [])))
  return differences(withWrite, without, WHOLE).flatMap((path): Op[] => {
    const [is, wanted] = [valueAt(current, path), valueAt(without, path)]
    if (managed.includes(path[0]) || is instanceof OpError || isSame(is, wanted)) return []
    if (pinned.some((item) => overlap(item, path))) return []
    if (wanted === undefined) return [['unset', path]]
    const fits = (op: Op): boolean => isSame(valueAt(applied(current, [op]), path), wanted)
    return [(relative.has(keyOf(path)) && relativeOps(path, is, wanted).find(fits)) || ['set', path, wanted]]
  })
}
