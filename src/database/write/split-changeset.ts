// The problem: the format charges each array index in a path for the nulls that it could pad the array with, whether or not
// it does. So an ordinary update, such as `$[]` on a few hundred long arrays, may be more than one entry can hold, and
// released peers would refuse it. Such a write is stored as several entries, which this device appends all or none.
import { FORMAT } from '../../base/limits.js'
import { encodeValue, isPlainObject } from '../../codec/value-encoder.js'
import { type Changeset, NULL_BYTES, paddingBytesOf, type Step } from '../merge/changeset.js'
import type { Op } from '../merge/ops.js'

/** Half of an entry is left for what it really holds. */
const PADDING_PER_PART = FORMAT.changesetBytes / 2

const sum = (numbers: readonly number[]): number => numbers.reduce((total, number) => total + number, 0)

/** Groups neighbouring items so that each group's cost is within a part's. */
function grouped<Item>(items: readonly Item[], costOf: (item: Item) => number): Item[][] {
  const groups: Item[][] = []
  let room = -1
  for (const item of items) {
    const cost = costOf(item)
    if (cost > room) {
      groups.push([])
      room = PADDING_PER_PART
    }
    groups[groups.length - 1].push(item)
    room -= cost
  }
  return groups
}

const paddingOfStep = ([, ids, ops]: Step): number => ids.length * paddingBytesOf(ops)

function nullsIn(value: unknown): number {
  if (!Array.isArray(value) && !isPlainObject(value)) return Number(value === null)
  return sum(Object.values(value).map(nullsIn))
}

/** `docsAfter` gives the documents as the write leaves them. One that really is too large stays whole, and is refused. */
export function splitChangeset(changeset: Changeset, docsAfter: () => unknown[]): Changeset[] {
  const { onceKey, steps } = changeset
  const padding = sum(steps.map(paddingOfStep))
  if (padding <= PADDING_PER_PART) return [changeset]
  const bytes = sum(steps.map(([, ids, ops]) => encodeValue(ids).length + ids.length * encodeValue(ops).length))
  if (bytes + nullsIn(docsAfter()) * NULL_BYTES > FORMAT.changesetBytes) return [changeset]
  const pieces = steps.flatMap(([collection, ids, ops]) => {
    // Of the entries with one idempotency key, only the first that touches a document counts.
    const lists: (readonly Op[])[] = onceKey === null ? grouped(ops, (op) => paddingBytesOf([op])) : [ops]
    return lists.flatMap((own) => {
      const cost = paddingBytesOf(own)
      return grouped(ids, () => cost).map((some): Step => [collection, some, own])
    })
  })
  // Two neighbouring lists of one document's operations cost more than a part together, so no part has it twice.
  return grouped(pieces, paddingOfStep).map((own, at) =>
    at === 0 ? { ...changeset, steps: own } : { onceKey, drops: [], definitions: [], steps: own },
  )
}
