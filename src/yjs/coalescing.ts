// Combines a burst of edits into one small update.
//
// `Y.mergeUpdates` keeps a struct, with its ids, for each keystroke, and keeps what was typed and deleted again. A
// document encodes the same edits in a tenth of that. But a document also holds the deletions of other writers, which
// must not get into this writer's entry: they would outlast their author's revocation. So this file works on the edits
// alone.
//
// 1. The result has the same ids, origins and deletions as the edits.
// 2. Items are joined only where Yjs would split them into the same items again.
// 3. Content is dropped only if these same edits delete it. An entry counts or is void as a whole, so that content
//    could never show.
import * as Y from 'yjs'
import { clipped, covers, extend, type Range, rangeAt } from '../base/containers/ranges.js'
import { merged, partsOf, type Struct, updateOf } from './updates.js'

type Content = Y.Item['content']

/** Ranges of ids, which must be added in rising order for each client. */
class IdSet {
  readonly #ranges = new Map<number, Range[]>()

  add({ id: { client, clock }, length }: Struct): void {
    if (!this.#ranges.has(client)) this.#ranges.set(client, [])
    extend(this.#ranges.get(client) as Range[], clock, clock + length)
  }

  has(id: unknown): boolean {
    return id instanceof Y.ID && rangeAt(this.#ranges.get(id.client) ?? [], id.clock) !== undefined
  }
}

/** The part of `item` that starts at `clock`, with the given content. */
function itemAt({ id, origin, rightOrigin, parent, parentSub }: Y.Item, clock: number, content: Content): Y.Item {
  const left = clock === id.clock ? origin : Y.createID(id.client, clock - 1)
  return new Y.Item(Y.createID(id.client, clock), null, left, null, rightOrigin, parent, parentSub, content)
}

/** Splits an item at the edges of the deleted ranges, and leaves no content in those. */
function withoutDeleted(item: Y.Item, deleted: readonly Range[]): Y.Item[] {
  const { content, id } = item
  const end = id.clock + item.length
  if (covers(deleted, id.clock, end)) return [itemAt(item, id.clock, new Y.ContentDeleted(item.length))]
  const inside = clipped(deleted, id.clock, end)
  if (inside.length === 0 || !(content instanceof Y.ContentString || content instanceof Y.ContentAny)) return [item]
  const slice = (from: number, to: number): Content =>
    content instanceof Y.ContentString
      ? new Y.ContentString(content.str.slice(from - id.clock, to - id.clock))
      : new Y.ContentAny(content.arr.slice(from - id.clock, to - id.clock))
  const pieces: Y.Item[] = []
  let next = id.clock
  for (const { from, to } of inside) {
    if (next < from) pieces.push(itemAt(item, next, slice(next, from)))
    pieces.push(itemAt(item, from, new Y.ContentDeleted(to - from)))
    next = to
  }
  if (next < end) pieces.push(itemAt(item, next, slice(next, end)))
  return pieces
}

/** What is inside a shared type that was dropped keeps only its ids, as after Yjs's garbage collection. */
function collected(structs: readonly Struct[], deletedOf: (client: number) => readonly Range[]): Struct[] {
  const [droppedTypes, garbage] = [new IdSet(), new IdSet()]
  return structs.flatMap((struct): Struct[] => {
    if (!(struct instanceof Y.Item)) return [struct]
    const { id, parent, origin, rightOrigin, content } = struct
    if (droppedTypes.has(parent) || [parent, origin, rightOrigin].some((named) => garbage.has(named))) {
      garbage.add(struct)
      return [new Y.GC(id, struct.length)]
    }
    const deleted = deletedOf(id.client)
    if (content instanceof Y.ContentType && rangeAt(deleted, id.clock)) droppedTypes.add(struct)
    return withoutDeleted(struct, deleted)
  })
}

function continues(left: Struct, right: Struct): boolean {
  if (left.id.client !== right.id.client) return false
  if (!(left instanceof Y.Item && right instanceof Y.Item)) return left instanceof Y.GC && right instanceof Y.GC
  return (
    [Y.ContentString, Y.ContentAny, Y.ContentDeleted].some(
      (kind) => left.content instanceof kind && right.content instanceof kind,
    ) &&
    Y.compareIDs(right.origin, left.lastId) &&
    Y.compareIDs(right.rightOrigin, left.rightOrigin)
  )
}

function joined(run: readonly Struct[]): Struct {
  const [first] = run
  if (run.length === 1) return first
  const length = run.reduce((total, struct) => total + struct.length, 0)
  if (!(first instanceof Y.Item)) return new Y.GC(first.id, length)
  if (first.content instanceof Y.ContentDeleted) return itemAt(first, first.id.clock, new Y.ContentDeleted(length))
  const contents = (run as Y.Item[]).map(({ content }) => content)
  const content =
    first.content instanceof Y.ContentString
      ? new Y.ContentString((contents as Y.ContentString[]).map(({ str }) => str).join(''))
      : new Y.ContentAny((contents as Y.ContentAny[]).flatMap(({ arr }) => arr))
  return itemAt(first, first.id.clock, content)
}

/** One update with the effect of all these, about as small as Yjs would make it. Throws if peers would refuse it. */
export function coalesced(updates: readonly Uint8Array[]): Uint8Array {
  const { structs, deletions } = partsOf(merged(updates))
  if (updates.length === 1) return updates[0]
  const runs: Struct[][] = []
  for (const struct of collected(structs, (client) => deletions.get(client) ?? [])) {
    const run = runs.at(-1)
    if (run && continues(run[run.length - 1], struct)) run.push(struct)
    else runs.push([struct])
  }
  return updateOf({ structs: runs.map(joined), deletions })
}
