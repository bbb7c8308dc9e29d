// How a database's writes are erased from and compacted. A remnant is a changeset that also lists each document's place in the
// original entry, so that taking one document out moves no other.
import { type Binary, toBinary } from '../../codec/bytes.js'
import { encodeValue } from '../../codec/value-encoder.js'
import type { Reducer, Rewriter, Rewritten } from '../../stores/checkpoints/types.js'
import type { Operation } from '../../stores/operation.js'
import { unlessSenseless } from '../../stores/operation.js'
import { type Changeset, readChangeset } from '../merge/changeset.js'
import type { Id } from '../merge/compare.js'
import type { Op } from '../merge/ops.js'
import { changesetOf, type EntryRules } from '../view/reconcile.js'
import { DeadOps } from './dead-ops.js'
import { encodeKept, type KeptStep, namesAny, sizeWithoutPlaces } from './encoded-steps.js'
import { erasedIdOf, parseErasedId } from './erased-id.js'

/** `change` gives what is left of one document's operations: those themselves, others, or nothing if it leaves the entry. */
function rewrite(
  { op }: Operation,
  changeset: Changeset,
  change: (document: string, ops: readonly Op[], id: Id) => readonly Op[] | undefined,
): Rewritten {
  const { onceKey, drops, definitions, steps, encodedOps, indexes } = changeset
  const kept: KeptStep[] = []
  let [count, isChanged] = [0, false]
  for (const [at, [collection, ids, ops]] of steps.entries()) {
    // The documents of one step mostly keep the same operations, which are then stored once.
    const groups = new Map<Binary | undefined, KeptStep>()
    for (const id of ids) {
      const place = indexes?.[count] ?? count
      const left = change(erasedIdOf(collection, id), ops, id)
      count++
      isChanged ||= left !== ops
      if (!left) continue
      const bytes = (left === ops && encodedOps?.[at]) || encodeValue(left)
      const key = left === ops || ids.length === 1 ? undefined : toBinary(bytes)
      const group = groups.get(key) ?? kept[kept.push({ collection, ids: [], encodedOps: bytes, places: [] }) - 1]
      groups.set(key, group)
      group.ids.push(id)
      group.places.push(place)
    }
  }
  if (!isChanged) return 'same'
  if (onceKey === null && kept.length + drops.length + definitions.length === 0) return 'nothing'
  return encodeKept(op, changeset, kept)
}

export function databaseRewriter(rules: EntryRules | undefined): Rewriter {
  const validIn = (operation: Operation): Changeset | undefined =>
    unlessSenseless(operation, () => changesetOf(operation, rules))
  /** `isValid` is asked about what `without` has just decoded. */
  const knownValid = new WeakSet<Operation>()
  const createReducer = (): Reducer => {
    const deadOps = new DeadOps()
    return {
      survey(operation) {
        const { steps = [], onceKey } = validIn(operation) ?? {}
        for (const [collection, ids, ops] of steps)
          for (const id of ids) deadOps.survey(erasedIdOf(collection, id), id, ops, onceKey === null)
      },
      reduce(operation) {
        const changeset = validIn(operation)
        if (!changeset) return 'same'
        return rewrite(operation, changeset, (document, ops, id) => {
          const left = deadOps.reduce(document, id, ops, changeset.onceKey === null)
          // A document must still be named under an idempotency key, or a repeat would be applied to it.
          return left.length > 0 || changeset.onceKey !== null ? left : undefined
        })
      },
    }
  }
  return {
    isValid: (operation) => knownValid.has(operation) || validIn(operation) !== undefined,
    without(operation, isErased) {
      if (!unlessSenseless(operation, () => namesAny(operation, isErased))) return 'same'
      const valid = validIn(operation)
      if (valid) knownValid.add(operation)
      const changeset = valid ?? unlessSenseless(operation, readChangeset)
      return changeset
        ? rewrite(operation, changeset, (document, ops) => (isErased(document) ? undefined : ops))
        : 'same'
    },
    sizeOfRemnant: (remnant) => unlessSenseless(remnant, sizeWithoutPlaces),
    describe: parseErasedId,
    createReducer,
  }
}
