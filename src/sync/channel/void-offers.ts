// Sent parents first, void entries that an honest one builds on look like a revoked device's flood, and the receiver
// leaves them out. The sender then offers the same entries newest first, so that each is named by a child before it
// comes, and sends those that the receiver asks for.
import { clipped, cut, extend, type Range, union } from '../../base/containers/ranges.js'
import type { Log } from '../../log/log.js'
import type { LogRecord } from '../../log/record.js'
import { fromBits, isWhole } from '../link/messages.js'
import { outgoingPacksOf } from './packing.js'

/** Makes a request, and resolves to the bytes of its acknowledgement. */
export type Call = (type: 'offer' | 'pack', pack: Uint8Array) => Promise<Uint8Array>

export async function recordAt(log: Log, position: number): Promise<LogRecord | undefined> {
  return (await log.read(position, { maxBytes: 1 })).records[0]
}

/** The first position at or above `position` at which a record ends, so that no signature is cut off. */
export async function boundaryFrom(log: Log, position: number): Promise<number> {
  const end = log.boundary()
  return position >= end ? end : ((await recordAt(log, position - 1))?.end ?? end)
}

/** Takes what the peer has out of `unsent`, and gives what it wants. */
async function offer(log: Log, unsent: Range[], upTo: number, call: Call): Promise<Range[]> {
  const offered = clipped(unsent, 0, upTo)
  const wanted: Range[][] = []
  for (let top = offered.at(-1); top; ) {
    const { records, next } = await log.readBack(await boundaryFrom(log, top.to))
    const outgoingPacks = outgoingPacksOf(records, offered, true).reverse()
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
 * One round over the `unsent` positions below `upTo`, which loses those that the peer then has.
 * Resolves to false if the peer left out something that it had asked for.
 */
export async function offerVoidEntries(log: Log, unsent: Range[], upTo: number, call: Call): Promise<boolean> {
  const wanted = await offer(log, unsent, upTo, call)
  while (wanted.length > 0) {
    const page = await log.read(wanted[0].from)
    const outgoingPacks = outgoingPacksOf(page.records, wanted)
    const answers = await Promise.all(outgoingPacks.map(({ pack }) => call('pack', pack)))
    for (const { positions } of outgoingPacks.filter((_, slot) => isWhole(answers[slot]))) {
      for (const { from, to } of positions) cut(unsent, from, to)
    }
    if (!answers.every(isWhole)) return false
    cut(wanted, 0, page.next)
  }
  return true
}
