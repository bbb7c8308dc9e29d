// Signing every entry would be slow, so one signature covers many: its own entry, and the same writer's entries among
// that entry's ancestors. It never covers another writer's. Every entry of a pack must be covered by a signature in
// that pack, through parents that are in the pack too.
import { backend } from '#crypto'
import { malformed, PlaitError } from '../../base/errors.js'
import { hashToCid } from '../../codec/cid.js'
import { keyToId, type PublicKey } from '../../crypto/backend.js'
import { loadRoster } from '../validation/load-roster.js'
import { ACCESS, type Entry, signedMessage } from './entry.js'
import { followsDirectly, indexer } from './pack.js'

/** For each entry, whether a signature on one of its descendants covers it. */
function coveredFromAbove(entries: readonly Entry[]): boolean[] {
  const bits = new Map<PublicKey, bigint>()
  const signersAbove = new Array<bigint>(entries.length).fill(0n)
  const covered = new Array<boolean>(entries.length)
  const indexOf = indexer(entries)
  for (let index = entries.length - 1; index >= 0; index--) {
    const entry = entries[index]
    if (entry.signature && !bits.has(entry.writer)) bits.set(entry.writer, 1n << BigInt(bits.size))
    const bit = bits.get(entry.writer) ?? 0n
    covered[index] = (signersAbove[index] & bit) !== 0n
    if (index === 0) break
    const signers = entry.signature ? signersAbove[index] | bit : signersAbove[index]
    if (followsDirectly(entry, entries[index - 1])) signersAbove[index - 1] |= signers
    else {
      for (const parent of entry.parents) {
        const inside = indexOf(parent)
        if (inside !== undefined) signersAbove[inside] |= signers
      }
    }
  }
  return covered
}

/** The same entries with only the signatures that they need as one pack. */
export function withoutSpareSignatures(entries: readonly Entry[]): Entry[] {
  const covered = coveredFromAbove(entries)
  return entries.map((entry, index) => (covered[index] && entry.signature ? { ...entry, signature: undefined } : entry))
}

/**
 * Which entries of a pack must be kept for the `wanted` ones to form a valid pack: those, their ancestors in the pack,
 * the entries that carry their signatures, and in turn whatever these require.
 */
export function withRequiredEntries(entries: readonly Entry[], wanted: readonly boolean[]): boolean[] {
  const needed = [...wanted]
  const indexOf = indexer(entries)
  const parents = entries.map((entry) => entry.parents.flatMap((parent) => indexOf(parent) ?? []))
  const bits = new Map<PublicKey, bigint>()
  for (const { signature, writer } of entries) {
    if (signature && !bits.has(writer)) bits.set(writer, 1n << BigInt(bits.size))
  }
  for (let grown = true; grown; ) {
    grown = false
    for (let index = entries.length - 1; index >= 0; index--) {
      if (needed[index]) for (const parent of parents[index]) needed[parent] = true
    }
    /** For each entry, the writers of needed entries at or below it that no signature has covered yet. */
    const owed: bigint[] = []
    for (const [index, { writer, signature }] of entries.entries()) {
      const bit = bits.get(writer) ?? 0n
      const below = parents[index].reduce((all, parent) => all | owed[parent], 0n)
      if (signature && !needed[index] && (below & bit) !== 0n) needed[index] = grown = true
      owed.push(signature ? below & ~bit : needed[index] ? below | bit : below)
    }
  }
  return needed
}

function badSignature(entry: Entry, problem: string): PlaitError {
  const writer = keyToId(entry.writer)
  return new PlaitError('BAD_SIGNATURE', `entry ${hashToCid(entry.hash)}, said to be by ${writer}, ${problem}`)
}

/** The usual pack: one writer's entries, each the only parent of the next, and the last one signed. */
function isSignedChain(entries: readonly Entry[]): boolean {
  const { writer, signature } = entries[entries.length - 1]
  return signature !== undefined && entries.every((entry) => entry.writer === writer) && isChain(entries)
}

/** The first entry that no signature among these covers. */
export function firstUnsigned(entries: readonly Entry[]): Entry | undefined {
  const covered = coveredFromAbove(entries)
  return entries.find((entry, index) => !entry.signature && !covered[index])
}

function checkCovered(entries: readonly Entry[]): void {
  if (new Set(entries.map((entry) => entry.hash)).size < entries.length) throw malformed('the pack repeats an entry')
  const unsigned = firstUnsigned(entries)
  if (unsigned) throw badSignature(unsigned, 'is not signed')
}

/** Rejects unless every entry is covered by a signature and every signature, needed or not, is valid. */
export async function verifyPack(entries: readonly Entry[], verify = backend.verify): Promise<void> {
  if (!isSignedChain(entries)) checkCovered(entries)
  const signed = entries.filter((entry) => entry.signature)
  const outcomes = await Promise.all(
    signed.map((entry) => verify(entry.writer, signedMessage(entry.hash), entry.signature as Uint8Array)),
  )
  if (outcomes.includes(false)) throw badSignature(signed[outcomes.indexOf(false)], 'is wrongly signed for this store')
  // Only an access entry with the time 0 can hold a statement, which has signatures of its own.
  const undated = entries.filter(({ kind, time }) => kind === ACCESS && time === 0)
  if (undated.length > 0) await (await loadRoster()).verifyStatements(undated)
}

/** Whether each entry is the only parent of the next. */
export function isChain(entries: readonly Entry[]): boolean {
  return entries.every((entry, index) => index === 0 || followsDirectly(entry, entries[index - 1]))
}
