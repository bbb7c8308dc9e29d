import { malformed } from '../base/errors.js'
import type { Hash } from '../codec/cid.js'
import type { CryptoBackend } from '../crypto/backend.js'
import type { Batch } from './batch.js'
import type { Entry } from './format/entry.js'
import { isChain, withRequiredEntries } from './format/signatures.js'

export interface Arrival {
  /** Observers get it with the record, so that the pack is not sent back. */
  source: object
  /** Whether an entry is wanted although its writer may no longer write. */
  isNeeded(hash: Hash): boolean
  refusesStubs?: boolean
  /** Checks signatures in place of the backend. */
  verify?: CryptoBackend['verify'] | undefined
}

/**
 * Adds those entries of a verified pack that the log lacks, or throws and adds none. An entry by someone who may no
 * longer write is left out unless a member's entry needs it. Tells whether the log now has the whole pack.
 */
export async function admit(batch: Batch, entries: readonly Entry[], arrival: Arrival): Promise<boolean> {
  const { source, isNeeded, refusesStubs } = arrival
  const stored = await lookUp(batch, entries)
  const fresh = stored ? entries.filter(({ hash }) => !stored.has(hash) && !batch.metaOf(hash)) : entries
  if (refusesStubs && fresh.some(({ stub }) => stub))
    throw malformed('a payload is left out, and no checkpoint was offered')
  let validation = batch.validate(fresh)
  if (validation.validEntries.some(({ byMember }) => !byMember)) {
    const wanted = validation.validEntries.map(({ byMember, entry }) => byMember || isNeeded(entry.hash))
    const needed = withRequiredEntries(fresh, wanted)
    if (needed.includes(false)) validation = batch.validate(fresh.filter((_, index) => needed[index]))
  }
  if (validation.validEntries.length > 0) batch.addReceived(validation, source)
  return validation.validEntries.length === fresh.length
}

/**
 * Finds which of `entries` are stored already, and loads the `EntryMeta` of their stored parents. An entry cannot be
 * stored if its parent is new, or is a head with no unreachable entry after it. So a pack that only extends the log
 * needs no read of the index. Gives nothing for a chain of which no entry can be stored or in the batch.
 */
async function lookUp(batch: Batch, entries: readonly Entry[]): Promise<Set<Hash> | undefined> {
  const { heads, end, voidRanges } = batch.logStore.state
  const unreachableEnd = voidRanges.unreachable.at(-1)?.to ?? 0
  const hasNoStoredChild = (hash: Hash): boolean =>
    batch.has(hash) || (heads.get(hash)?.position ?? -1) >= unreachableEnd
  const [{ parents: first }] = entries
  if (first.length === 1 && hasNoStoredChild(first[0]) && !batch.buildsOn(first[0]) && isChain(entries))
    return undefined
  const unstored = new Set<Hash>()
  const unsure = new Set<Hash>()
  const isChildless = (hash: Hash): boolean => unstored.has(hash) || hasNoStoredChild(hash)
  for (const { hash, parents } of entries) {
    if (end === 0 || parents.some(isChildless)) unstored.add(hash)
    else unsure.add(hash)
    for (const parent of parents) if (!isChildless(parent)) unsure.add(parent)
  }
  return unsure.size === 0 ? unsure : batch.locate([...unsure])
}
