// An honest edit may be anchored in a void update, and Yjs would hold it back for ever without that. So a void update
// beneath an entry that counts goes in as deleted content, and without its own deletions.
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

/** What the void updates in a document have left behind. */
export class Tombstones {
  /**
   * Even a deleted value of a map takes the place of the one before it. So a void one goes in as a mere gap, and a value
   * that was set over it goes to its slot instead.
   */
  readonly #detours: Map<number, Detour[]>
  /** Runs of one client each. Only an item's origin tells whether it is a value of a map, so it waits for that. */
  #waiting: Struct[][]

  constructor([detours, waiting]: SavedTombstones = [[], []]) {
    this.#detours = new Map(detours)
    this.#waiting = waiting.map((update) => partsOf(update).structs)
  }

  save(): SavedTombstones {
    return [[...this.#detours], this.#waiting.map(insertsOf)]
  }

  add(structs: readonly Struct[]): void {
    for (const run of byClient(structs).values()) this.#waiting.push(run)
  }

  /** Updates for `doc`, with the void items that can go in by now. */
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

  /** Changes the values that were set over void ones, and tells whether there were any. */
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

  /** Whether an earlier document has just these gaps, as far as it goes. If not, it would order values another way. */
  fit(earlier: Y.Doc, its: Tombstones): boolean {
    return [...new Set([...this.#detours.keys(), ...its.#detours.keys()])].every((client) => {
      const held = clipped(this.#detours.get(client) ?? [], 0, Y.getState(earlier.store, client))
      return sameRanges(union(held), union(its.#detours.get(client) ?? []))
    })
  }

  /** The clocks below `known` are in the document already. */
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

  /** Only the first value under a key names it. */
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
