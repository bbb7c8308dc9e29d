// Takes Yjs updates apart and puts them together again, in Yjs's first encoding.
import { writeVarUint } from 'lib0/encoding'
import * as Y from 'yjs'
import { chunks } from '../base/containers/maps-and-lists.js'
import { type Range, union } from '../base/containers/ranges.js'
import { malformed, messageOf } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'

export type Struct = ReturnType<typeof Y.decodeUpdate>['structs'][number]

/** The deleted ranges of clocks, by client. */
export type Deletions = Map<number, Range[]>

export interface Parts {
  /** Those of one client are together, and follow each other without a gap. */
  structs: Struct[]
  deletions: Deletions
}

/** An update that changes nothing. */
export const NO_UPDATE: Uint8Array = Uint8Array.of(0, 0)

/** The time that `Y.mergeUpdates` takes grows with the square of the number of updates. */
const MERGED_AT_ONCE = 32

export function merged(updates: readonly Uint8Array[]): Uint8Array {
  if (updates.length <= 1) return updates[0] ?? NO_UPDATE
  return merged(chunks(updates, MERGED_AT_ONCE).map((chunk) => Y.mergeUpdates(chunk)))
}

/** `JSON.parse` takes any depth, but `JSON.stringify` overflows the stack, so a deep value could not be sent on. */
export function isTooDeep(value: unknown, depth = 0): boolean {
  if (typeof value !== 'object' || value === null || value instanceof Uint8Array) return false
  return depth >= FORMAT.valueDepth || Object.values(value).some((member) => isTooDeep(member, depth + 1))
}

function valuesIn(content: Y.Item['content']): unknown[] {
  if (content instanceof Y.ContentFormat) return [content.value]
  if (content instanceof Y.ContentDoc) return [content.opts]
  return content instanceof Y.ContentString || content instanceof Y.ContentType ? [] : content.getContent()
}

/** Refuses structs on which Yjs would fail halfway through an update, leaving the first half applied. */
function checkStructs(structs: readonly Struct[]): void {
  const ends = new Map<number, number>()
  for (const [at, struct] of structs.entries()) {
    const { client, clock } = struct.id
    const follows = structs[at - 1]?.id.client === client && ends.get(client) === clock
    if (ends.has(client) && !follows) throw malformed('it lists a client twice')
    if (struct.length === 0 || !Number.isSafeInteger(clock + struct.length)) throw malformed('an item has no length')
    ends.set(client, clock + struct.length)
    if (struct instanceof Y.Item && valuesIn(struct.content).some((value) => isTooDeep(value))) {
      throw malformed(`a value is nested more than ${FORMAT.valueDepth} levels deep`)
    }
    const named = struct instanceof Y.Item ? [struct.origin, struct.rightOrigin, struct.parent] : []
    if (named.some((id) => id instanceof Y.ID && id.client === client && id.clock >= clock)) {
      throw malformed('an item builds on a later one')
    }
  }
}

/** Throws `MALFORMED` unless it is an update. */
export function partsOf(update: Uint8Array): Parts {
  try {
    const { structs, ds } = Y.decodeUpdate(update)
    checkStructs(structs)
    const deletions: Deletions = new Map()
    for (const [client, items] of ds.clients) {
      if (items.some(({ len }) => len === 0)) throw malformed('a deletion has no length')
      deletions.set(client, union(items.map(({ clock, len }) => ({ from: clock, to: clock + len }))))
    }
    return { structs, deletions }
  } catch (error) {
    throw malformed(`it is not a Yjs update: ${messageOf(error)}`)
  }
}

export function byClient(structs: readonly Struct[]): Map<number, Struct[]> {
  const groups = new Map<number, Struct[]>()
  for (const struct of structs) if (!groups.get(struct.id.client)?.push(struct)) groups.set(struct.id.client, [struct])
  return groups
}

export function updateOf({ structs, deletions }: Parts): Uint8Array {
  const encoder = new Y.UpdateEncoderV1()
  const write = (...numbers: number[]): void => {
    for (const number of numbers) writeVarUint(encoder.restEncoder, number)
  }
  const groups = byClient(structs)
  write(groups.size)
  for (const [client, group] of groups) {
    write(group.length, client, group[0].id.clock)
    for (const struct of group) struct.write(encoder, 0)
  }
  write(deletions.size)
  for (const [client, ranges] of deletions) {
    write(client, ranges.length)
    for (const { from, to } of ranges) write(from, to - from)
  }
  return encoder.toUint8Array()
}
