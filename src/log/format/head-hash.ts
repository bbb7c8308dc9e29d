import { PlaitError } from '../../base/errors.js'
import { invalidArgument } from '../../base/options/arguments.js'
import { blockIn, type Cid, type Hash, hashOfCid, hashToCid, inlineCid, parseCid } from '../../codec/cid.js'
import { CidLink, decodeDag, encodeDag, linkTo } from '../../codec/dag-cbor.js'

/** One head is named by its own CID. Any other number is a CID that holds their list inline. */
export function encodeHeadHash(sortedHeads: readonly Hash[]): string {
  return sortedHeads.length === 1 ? hashToCid(sortedHeads[0]) : inlineCid(encodeDag(sortedHeads.map(linkTo)))
}

function inlineHeads(cid: Cid | undefined): (Hash | undefined)[] {
  const block = blockIn(cid)
  if (!block) return [hashOfCid(cid)]
  try {
    return (decodeDag(block) as unknown[]).map((link) => (link instanceof CidLink ? link.hash : undefined))
  } catch {
    return [undefined]
  }
}

export function decodeHeadHash(text: unknown): Hash[] {
  const heads = typeof text === 'string' ? inlineHeads(parseCid(text)) : [undefined]
  if (heads.includes(undefined)) throw invalidArgument('hash', 'a hash that getHeadHash() or a write gave', text)
  return heads as Hash[]
}

export const unknownHeads = (): PlaitError =>
  new PlaitError('NOT_FOUND', 'This device does not have those heads. Fetch them with syncFromHeadHash() first')
