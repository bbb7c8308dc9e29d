// What a stock client's update adds to a room. The client sends its whole state on each connect, and cannot forget, so
// after entries were voided or restored that state may hold deletions which no longer count.
import * as Y from 'yjs'
import { clipped, extend, type Range } from '../../base/containers/ranges.js'
import type { Deletions, Parts } from '../../yjs/updates.js'

export interface UpdateDiff extends Parts {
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

export function diffOf({ store }: Y.Doc, parts: Parts): UpdateDiff {
  const endOf = (client: number): number => Y.getState(store, client)
  const structs = parts.structs.filter(({ id, length }) => id.clock + length > endOf(id.client))
  const deletions: Deletions = new Map()
  let erases = false
  for (const [client, ranges] of parts.deletions) {
    const fresh = undeleted(store.clients.get(client) ?? [], clipped(ranges, 0, endOf(client)))
    erases ||= fresh.length > 0
    for (const { from, to } of clipped(ranges, endOf(client), Infinity)) extend(fresh, from, to)
    if (fresh.length > 0) deletions.set(client, fresh)
  }
  return { structs, deletions, erases }
}
