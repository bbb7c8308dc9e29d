// How a database's writes are erased from and compacted. A remnant is a changeset that also lists each document's place in the
// original entry, so that taking one document out moves no other.
import { type Binary, toBinary } from '../../codec/bytes.js'
import { encodeValue } from '../../codec/value-encoder.js'
import type { Reducer, Rewriter, Rewritten } from '../../stores/checkpoints/types.js'
import type { Operation } from '../../stores/operation.js'
import { unlessSenseless } from '../../stores/operation.js'
import { type Changeset, encodeRemnant, readChangeset } from '../merge/changeset.js'
import type { Id } from '../merge/compare.js'
import type { Op } from '../merge/ops.js'
import { changesetOf, type EntryRules } from '../view/reconcile.js'
import { DeadOps } from './dead-ops.js'
import { erasedIdOf, parseErasedId } from './erased-id.js'

/** `change` gives what is left of one document's operations: those themselves, others, or nothing if it leaves the entry. */
function rewrite(
  changeset: Changeset,
  change: (document: string, ops: readonly Op[]) => readonly Op[] | undefined,
): Rewritten {
  const { onceKey, drops, definitions, steps, indexes } = changeset
  const kept: { collection: string; ids: Id[]; ops: readonly Op[]; places: number[] }[] = []
  let [count, isChanged] = [0, false]
  for (const [collection, ids, ops] of steps) {
    // The documents of one step mostly keep the same operations, which are then stored once.
    const groups = new Map<Binary | undefined, (typeof kept)[number]>()
    for (const id of ids) {
      const place = indexes?.[count] ?? count
      const left = change(erasedIdOf(collection, id), ops)
      count++
      isChanged ||= left !== ops
      if (!left) continue
      const key = left === ops || ids.length === 1 ? undefined : toBinary(encodeValue(left))
      const group = groups.get(key) ?? kept[kept.push({ collection, ids: [], ops: left, places: [] }) - 1]
      groups.set(key, group)
      group.ids.push(id)
      group.places.push(place)
    }
  }
  if (!isChanged) return 'same'
  if (onceKey === null && kept.length + drops.length + definitions.length === 0) return 'nothing'
  return encodeRemnant({
    onceKey,
    drops,
    definitions,
    steps: kept.map(({ collection, ids, ops }) => [collection, ids, ops]),
    indexes: kept.flatMap(({ places }) => places),
  })
}

export function databaseRewriter(rules: EntryRules | undefined): Rewriter {
  const validIn = (operation: Operation): Changeset | undefined =>
    unlessSenseless(operation, () => changesetOf(operation, rules))
  const createReducer = (): Reducer => {
    const deadOps = new DeadOps()
    return {
      survey(operation) {
        const { steps = [], onceKey } = validIn(operation) ?? {}
        for (const [collection, ids, ops] of steps)
          for (const id of ids) deadOps.survey(erasedIdOf(collection, id), ops, onceKey === null)
      },
      reduce(operation) {
        const changeset = validIn(operation)
        if (!changeset) return 'same'
        return rewrite(changeset, (document, ops) => {
          const left = deadOps.reduce(document, ops, changeset.onceKey === null)
          // A document must still be named under an idempotency key, or a repeat would be applied to it.
          return left.length > 0 || changeset.onceKey !== null ? left : undefined
        })
      },
    }
  }
  return {
    isValid: (operation) => validIn(operation) !== undefined,
    without(operation, isErased) {
      const changeset = unlessSenseless(operation, readChangeset)
      return changeset ? rewrite(changeset, (document, ops) => (isErased(document) ? undefined : ops)) : 'same'
    },
    describe: parseErasedId,
    createReducer,
  }
}
