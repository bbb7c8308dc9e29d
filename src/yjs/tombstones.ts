// An honest edit may be anchored in a void update, and Yjs would hold it back for ever without that. So a void update
// beneath an entry that counts goes in as deleted content, and without its own deletions.
import * as Y from 'yjs'
import { firstPassing } from '../base/collections.js'
import { clipped, type Range, sameRanges, union, without } from '../base/ranges.js'
import { byClient, type Deletions, type Parts, type Struct } from './updates.js'

type PlainId = readonly [client: number, clock: number]

/** Where a value of a map goes: after an earlier value, or as the first under a key of a root or of an item. */
type Slot = readonly [after: PlainId] | readonly [parent: string | PlainId, key: string]

type Detour = Range & { readonly slot: Slot }

export type SavedTombstones = [detours: [number, Detour[]][], deletions: [number, Range[]][]]

const plain = ({ client, clock }: Y.ID): PlainId => [client, clock]

/** What the void updates in a document have left behind. */
export class Tombstones {
  /**
   * Even a deleted value of a map takes the place of the one before it. So a void one goes in as a mere gap, and a value
   * that was set over it goes to its slot instead.
   */
  readonly #detours: Map<number, Detour[]>
  readonly #ignored: Deletions

  constructor([detours, deletions]: SavedTombstones = [[], []]) {
    this.#detours = new Map(detours)
    this.#ignored = new Map(deletions)
  }

  get isEmpty(): boolean {
    return this.#detours.size + this.#ignored.size === 0
  }

  save(): SavedTombstones {
    return [[...this.#detours], [...this.#ignored]]
  }

  /** What goes into `doc` for a void update. */
  bury(doc: Y.Doc, { structs, deletions }: Parts): Parts {
    for (const [client, ranges] of deletions) this.#ignored.set(client, union(this.#ignored.get(client) ?? [], ranges))
    const slots = this.#slotsOf(doc, structs)
    const buried = structs.map((struct) => {
      if (!(struct instanceof Y.Item)) return struct
      const { id, length } = struct
      const slot = slots.get(struct)
      if (!slot) return Object.assign(struct, { content: new Y.ContentDeleted(length) })
      const detours = this.#detours.get(id.client) ?? []
      const from = Math.max(id.clock, Y.getState(doc.store, id.client), detours.at(-1)?.to ?? 0)
      if (from < id.clock + length) detours.push({ from, to: id.clock + length, slot })
      this.#detours.set(id.client, detours)
      return new Y.GC(id, length)
    })
    return { structs: buried, deletions: new Map() }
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

  /** The deletions that no void update has made. */
  withoutIgnored(deletions: Deletions): Deletions {
    return new Map(
      Array.from(deletions, ([client, ranges]) => [client, without(ranges, this.#ignored.get(client) ?? [])]),
    )
  }

  #detourAt({ client, clock }: Y.ID): Slot | undefined {
    const detours = this.#detours.get(client) ?? []
    const detour = detours[firstPassing(detours.length, (at) => detours[at].to > clock)]
    return detour?.from <= clock ? detour.slot : undefined
  }

  /** Only the first value under a key names it, so a later one is known by following its origins. */
  #slotsOf(doc: Y.Doc, structs: readonly Struct[]): Map<Struct, Slot | undefined> {
    const groups = byClient(structs)
    const isHeld = ({ client, clock }: Y.ID): boolean => clock < Y.getState(doc.store, client)
    const among = ({ client, clock }: Y.ID): Struct | undefined => {
      const group = groups.get(client) ?? []
      return group[firstPassing(group.length, (at) => group[at].id.clock > clock) - 1]
    }
    const slots = new Map<Struct, Slot | undefined>()
    for (const first of structs) {
      const chain: Struct[] = []
      let slot: Slot | undefined
      let next: Struct | undefined = first
      while (next instanceof Y.Item && !slots.has(next)) {
        const { origin, parent, parentSub }: Y.Item = next
        slots.set(next, undefined)
        chain.push(next)
        next = origin && !isHeld(origin) ? among(origin) : undefined
        if (parentSub !== null) slot = [parent instanceof Y.ID ? plain(parent) : String(parent), parentSub]
        else if (origin && isHeld(origin)) {
          const isValue = typeof (Y.getItem(doc.store, origin) as Y.Item).parentSub === 'string'
          slot = this.#detourAt(origin) ?? (isValue ? [plain(origin)] : undefined)
        }
      }
      for (const link of chain) slots.set(link, slot ?? (next && slots.get(next)))
    }
    return slots
  }
}
