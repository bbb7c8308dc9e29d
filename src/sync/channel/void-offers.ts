// The problem: a revoked device can sign any number of void entries, so a receiver must not store every one that comes.
// Yet it needs some: a member who had not heard of the revocation may have written on top of them. Entries are sent
// parents first, so such a void entry arrives before the child that shows it to be needed, and is left out.
//
// So when a pack is acknowledged with `LEFT_OUT`, the sender shows what is unconfirmed, newest pack first, in `offer`
// requests. The receiver (`Receiver.consider`) answers with two bits for each entry: "I have it" and "I want it". The
// sender then sends the wanted entries as ordinary packs, parents first. This file is one such round. `Sender` repeats
// it over ever more of the log, since the child may be far ahead.
//
// Invariants:
// 1. The receiver stores a void entry only if its writer may write now, or the entry is required: it is a parent of
//    such a writer's entry or of a required entry, or it carries the signature of one.
// 2. An offer is verified like a pack, but nothing of it is stored. The receiver only remembers a bounded number of
//    required hashes, and forgets them if a writer whose entry required them loses the right to write.
// 3. Offers are sent newest pack first and considered in that order, so a child is seen no later than its parents.
// 4. An offered entry that the receiver has already makes nothing required. Otherwise anyone could replay a member's
//    old entry to get other entries in.
// 5. A position leaves `unsent` here only when the receiver says that it has the entry, or stores its pack whole.
// 6. Pruning may merge records during a round, and keep only a signature that lies beyond it. The round then ends early.
//
// Example: a revoked device wrote v1 and then v2, and a member wrote m with v2 as its parent. Each is in its own pack.
//   pack v1, v2, m    All get `LEFT_OUT`: v1 is void and not required, and the other two then lack a parent.
//   offer m, v2, v1   m is wanted because a member wrote it, v2 because m names it, and v1 because v2 names it.
//   pack v1, v2, m    All are stored.
import { clipped, cut, extend, type Range, rangeAt, union } from '../../base/containers/ranges.js'
import { firstUnsigned } from '../../log/format/signatures.js'
import type { Log } from '../../log/log.js'
import type { LogRecord } from '../../log/record.js'
import { fromBits, isWhole } from '../link/messages.js'
import { outgoingPacksOf, prunedIn } from './packing.js'

/** Makes a request, and resolves to the bytes of its acknowledgement. */
export type Call = (type: 'offer' | 'pack', pack: Uint8Array) => Promise<Uint8Array>

async function recordAt(log: Log, position: number): Promise<LogRecord | undefined> {
  return (await log.read(position, { maxBytes: 1 })).records[0]
}

/** The first position at or above `position` at which a record ends, so that no signature is cut off. */
export async function boundaryFrom(log: Log, position: number): Promise<number> {
  const end = log.boundary()
  return position >= end ? end : ((await recordAt(log, position - 1))?.end ?? end)
}

const areSigned = (records: readonly LogRecord[], chosen: readonly Range[]): boolean =>
  !records.some(({ entries, start }) => firstUnsigned(entries.filter((_, at) => rangeAt(chosen, start + at))))

/**
 * Offers the `unsent` positions below `upTo`. Removes those that the peer has from `unsent`, and gives those it wants, or
 * nothing if the round must end.
 */
async function offer(log: Log, unsent: Range[], upTo: number, call: Call): Promise<Range[] | undefined> {
  const offered = clipped(unsent, 0, upTo)
  const wanted: Range[][] = []
  for (let top = offered.at(-1), below = Infinity; top; ) {
    // The boundary above a position without an entry is the end of the next record, which may have been offered already.
    const { records, next } = await log.readBack(Math.min(below, await boundaryFrom(log, top.to)))
    if (!areSigned(records, offered)) return undefined
    below = next
    const outgoingPacks = outgoingPacksOf(records, offered, {
      stubbed: prunedIn(log),
      keepSignatures: true,
    }).toReversed()
    const answers = await Promise.all(outgoingPacks.map(({ pack }) => call('offer', pack)))
    for (const [slot, outgoingPack] of outgoingPacks.entries()) {
      const positions = outgoingPack.positions.flatMap(({ from, to }) =>
        Array.from({ length: to - from }, (_, n) => from + n),
      )
      const bits = fromBits(answers[slot], positions.length * 2)
      const [had, wants]: Range[][] = [[], []]
      for (const [index, position] of positions.entries()) {
        if (bits[index * 2] || bits[index * 2 + 1]) extend(bits[index * 2] ? had : wants, position, position + 1)
      }
      for (const { from, to } of had) cut(unsent, from, to)
      wanted.push(wants)
    }
    top = clipped(offered, 0, next).at(-1)
  }
  return union(wanted.flat())
}

/**
 * One round of offers and packs for the `unsent` positions below `upTo`. Removes from `unsent` each position that the
 * peer has by the end. Resolves to false if the peer left out an entry that it had asked for, or the round ended early.
 */
export async function offerVoidEntries(log: Log, unsent: Range[], upTo: number, call: Call): Promise<boolean> {
  const wanted = await offer(log, unsent, upTo, call)
  if (!wanted) return false
  while (wanted.length > 0) {
    const page = await log.read(wanted[0].from)
    if (!areSigned(page.records, wanted)) return false
    const outgoingPacks = outgoingPacksOf(page.records, wanted, { stubbed: prunedIn(log) })
    const answers = await Promise.all(outgoingPacks.map(({ pack }) => call('pack', pack)))
    for (const { positions } of outgoingPacks.filter((_, slot) => isWhole(answers[slot]))) {
      for (const { from, to } of positions) cut(unsent, from, to)
    }
    if (!answers.every(isWhole)) return false
    cut(wanted, 0, page.next)
  }
  return true
}
