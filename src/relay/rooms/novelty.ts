// What a stock client's update adds to a room. The client sends its whole state on each connect, and cannot forget, so
// after entries were voided or restored that state may hold deletions which no longer count.
import * as Y from 'yjs'
import { backend } from '#crypto'
import { clipped, extend, type Range } from '../../base/ranges.js'
import { ByteReader, fromBinary } from '../../codec/bytes.js'
import { type Deletions, type Parts, updateOf } from '../../yjs/updates.js'

/** Yjs draws the ids of real clients from below 2 ** 32. */
const FIRST_MARKER = 2 ** 52

/** The client id of the mark that a stock client gets once its state is known to fit these rulings. */
export function markerOf(rulings: readonly string[]): number {
  return FIRST_MARKER + new ByteReader(fromBinary(backend.sha256(fromBinary(rulings.join(''))))).uint(6)
}

/** It has no content, and is never stored. */
export function markingUpdate(marker: number): Uint8Array {
  return updateOf({ structs: [new Y.GC(Y.createID(marker, 0), 1)], deletions: new Map() })
}

export interface Novelty extends Parts {
  /** It deletes something that the document holds. */
  readonly erases: boolean
}

function undeleted(structs: readonly (Y.GC | Y.Item)[], ranges: readonly Range[]): Range[] {
  const found: Range[] = []
  for (const { from, to } of ranges) {
    for (let at = Y.findIndexSS(structs as Y.Item[], from); structs[at]?.id.clock < to; at++) {
      const { id, length, deleted } = structs[at]
      if (!deleted) extend(found, Math.max(from, id.clock), Math.min(to, id.clock + length))
    }
  }
  return found
}

export function noveltyOf({ store }: Y.Doc, parts: Parts): Novelty {
  const endOf = (client: number): number => (client < FIRST_MARKER ? Y.getState(store, client) : Infinity)
  const structs = parts.structs.filter(({ id, length }) => id.clock + length > endOf(id.client))
  const deletions: Deletions = new Map()
  let erases = false
  for (const [client, ranges] of parts.deletions) {
    const known = client < FIRST_MARKER ? clipped(ranges, 0, endOf(client)) : []
    const fresh = undeleted(store.clients.get(client) ?? [], known)
    erases ||= fresh.length > 0
    for (const { from, to } of clipped(ranges, endOf(client), Infinity)) extend(fresh, from, to)
    if (fresh.length > 0) deletions.set(client, fresh)
  }
  return { structs, deletions, erases }
}
