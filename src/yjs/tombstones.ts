// Applies void updates to a Yjs document, so that they change nothing visible but other edits can build on them.
//
// A Yjs item names its left neighbour at the time of the edit (its `origin`), and Yjs holds the item back until that
// neighbour is there. An honest writer may have typed next to text whose entry became void later. If the void update
// were simply left out, the honest edit would wait for ever. So each reachable void update (one that a counting entry
// descends from) is applied too, in a form without content.
//
// 1. The deletions of a void update are never applied.
// 2. A void item of a text or an array keeps its id and its position, and is inserted as deleted content.
// 3. A void value of a map cannot be treated so, since even a deleted value replaces the previous value of its key. It
//    is inserted as a gap (`Y.GC`), which only uses up its clocks. A `Detour` records the gap, and the `Slot` in which
//    the value would have gone.
// 4. Yjs would discard an item whose origin is a gap. So every update passes `divert` before it is applied, which moves
//    such an item to the slot of the detour.
// 5. A void item waits until its origin and its client's earlier clocks are there. Only the first value under a key
//    names that key, so for any other item only the origin tells whether 2 or 3 applies.
//
// Example: Alice sets `title` to A, Mallory sets it to M (origin A), and Bob sets it to B (origin M). Mallory's entry
// becomes void. M is inserted as a gap with the slot "after A", so A stays the title. Then `divert` changes B's origin
// from M to A, and B replaces A as if M had never been set.
import * as Y from 'yjs'
import { lowerBound } from '../base/containers/maps-and-lists.js'
import { clipped, type Range, sameRanges, union } from '../base/containers/ranges.js'
import { byClient, partsOf, type Struct, updateOf } from './updates.js'

type PlainId = readonly [client: number, clock: number]

/** Where a value of a map goes: after an earlier value, or as the first under a key of a root or of an item. */
type Slot = readonly [after: PlainId] | readonly [parent: string | PlainId, key: string]

type Detour = Range & { readonly slot: Slot }

export type SavedTombstones = [detours: [number, Detour[]][], waiting: Uint8Array[]]

const plain = ({ client, clock }: Y.ID): PlainId => [client, clock]

const insertsOf = (structs: Struct[]): Uint8Array => updateOf({ structs, deletions: new Map() })

/** The void items of one document: the gaps that they have left, and the items that cannot be inserted yet. */
export class Tombstones {
  /** The gaps that stand for void values of maps, by client and in clock order. */
  readonly #detours: Map<number, Detour[]>
  /** Void structs that wait for their origin or for earlier clocks. Each list has consecutive structs of one client. */
  #waiting: Struct[][]

  constructor([detours, waiting]: SavedTombstones = [[], []]) {
    this.#detours = new Map(detours)
    this.#waiting = waiting.map((update) => partsOf(update).structs)
  }

  save(): SavedTombstones {
    return [[...this.#detours], this.#waiting.map(insertsOf)]
  }

  /** Takes in those of a state that is about to be merged into `doc`. For the clocks that `doc` has, its own stay. */
  merge(other: Tombstones, { store }: Y.Doc): void {
    const added = Array.from(other.#detours, ([client, detours]): [number, Detour[]] => {
      const known = Y.getState(store, client)
      const later = detours
        .filter(({ to }) => to > known)
        .map(({ from, to, slot }) => ({ from: Math.max(from, known), to, slot }))
      return [client, [...(this.#detours.get(client) ?? []), ...later]]
    })
    for (const [client, detours] of added) this.#detours.set(client, detours)
    this.#waiting.push(...other.#waiting)
  }

  add(structs: readonly Struct[]): void {
    for (const run of byClient(structs).values()) this.#waiting.push(run)
  }

  /** Removes the void items that no longer need to wait, and returns the updates that insert them into `doc`. */
  takeReady(doc: Y.Doc): Uint8Array[] {
    if (this.#waiting.length === 0) return []
    const reached = new Map<number, number>()
    const endOf = (client: number): number => Math.max(reached.get(client) ?? 0, Y.getState(doc.store, client))
    const runs = this.#waiting.map((structs) => ({ structs, ready: [] as Struct[] }))
    for (let isMoving = true; isMoving; ) {
      isMoving = false
      for (const { structs, ready } of runs) {
        while (ready.length < structs.length) {
          const struct = structs[ready.length]
          const { client, clock } = struct.id
          const origin = struct instanceof Y.Item ? struct.origin : null
          if (clock > endOf(client) || (origin && origin.clock >= endOf(origin.client))) break
          ready.push(struct instanceof Y.Item ? this.#tombstoneOf(doc, struct, endOf(client)) : struct)
          if (!(struct instanceof Y.Skip)) reached.set(client, Math.max(endOf(client), clock + struct.length))
          isMoving = true
        }
      }
    }
    this.#waiting = runs.flatMap(({ structs, ready }) =>
      ready.length < structs.length ? [structs.slice(ready.length)] : [],
    )
    return runs.flatMap(({ ready }) => (ready.length > 0 ? [insertsOf(ready)] : []))
  }

  /** Moves each item whose origin is a gap to that gap's slot, in place. Returns whether any item was changed. */
  divert(structs: readonly Struct[]): boolean {
    let isChanged = false
    for (const struct of this.#detours.size > 0 ? structs : []) {
      const slot = struct instanceof Y.Item && struct.origin && this.#detourAt(struct.origin)
      if (!slot) continue
      const [place, key = null] = slot
      const id = typeof place === 'string' ? place : Y.createID(...place)
      Object.assign(struct, key === null ? { origin: id } : { origin: null, parent: id, parentSub: key })
      isChanged = true
    }
    return isChanged
  }

  /**
   * Whether the document `earlier`, whose tombstones are `its`, has the same gaps as this one within the clocks that
   * `earlier` holds. If not, the two would order the values of a map differently, and `earlier` cannot be reused.
   */
  fit(earlier: Y.Doc, its: Tombstones): boolean {
    return [...new Set([...this.#detours.keys(), ...its.#detours.keys()])].every((client) => {
      const held = clipped(this.#detours.get(client) ?? [], 0, Y.getState(earlier.store, client))
      return sameRanges(union(held), union(its.#detours.get(client) ?? []))
    })
  }

  /** The struct to insert in place of a void item. Its client's clocks below `known` are in the document already. */
  #tombstoneOf(doc: Y.Doc, item: Y.Item, known: number): Struct {
    const { id, length } = item
    const slot = this.#slotOf(doc, item)
    if (!slot) return Object.assign(item, { content: new Y.ContentDeleted(length) })
    const detours = this.#detours.get(id.client) ?? []
    const from = Math.max(known, detours.at(-1)?.to ?? 0)
    if (from < id.clock + length) detours.push({ from, to: id.clock + length, slot })
    this.#detours.set(id.client, detours)
    return new Y.GC(id, length)
  }

  /** The slot of an item that is a value of a map, or `undefined` for an item of a text or an array. */
  #slotOf({ store }: Y.Doc, { origin, parent, parentSub }: Y.Item): Slot | undefined {
    if (parentSub !== null) return [parent instanceof Y.ID ? plain(parent) : String(parent), parentSub]
    if (!origin) return undefined
    const earlier = origin.clock < Y.getState(store, origin.client) ? Y.getItem(store, origin) : undefined
    return (
      this.#detourAt(origin) ?? (earlier instanceof Y.Item && earlier.parentSub !== null ? [plain(origin)] : undefined)
    )
  }

  #detourAt({ client, clock }: Y.ID): Slot | undefined {
    const detours = this.#detours.get(client) ?? []
    const detour = detours[lowerBound(detours.length, (at) => detours[at].to > clock)]
    return detour?.from <= clock ? detour.slot : undefined
  }
}
