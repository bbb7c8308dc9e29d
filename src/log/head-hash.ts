import * as dagCbor from '@ipld/dag-cbor'
import { CID } from 'multiformats/cid'
import { identity } from 'multiformats/hashes/identity'
import { invalidArgument } from '../base/arguments.js'
import { cidOf, DAG_CBOR, type Hash, hashOfCid, hashToCid, parseCid } from '../codec/cid.js'

/** One head is named by its own CID. Any other number is a CID that holds their list inline. */
export function encodeHeadHash(sortedHeads: readonly Hash[]): string {
  if (sortedHeads.length === 1) return hashToCid(sortedHeads[0])
  return CID.createV1(DAG_CBOR, identity.digest(dagCbor.encode(sortedHeads.map(cidOf)))).toString()
}

function inlineHeads(cid: CID | undefined): (Hash | undefined)[] {
  if (cid?.code !== DAG_CBOR || cid.multihash.code !== identity.code) return [hashOfCid(cid)]
  try {
    return dagCbor.decode<unknown[]>(cid.multihash.digest).map((link) => hashOfCid(CID.asCID(link)))
  } catch {
    return [undefined]
  }
}

export function decodeHeadHash(text: unknown): Hash[] {
  const heads = typeof text === 'string' ? inlineHeads(parseCid(text)) : [undefined]
  if (heads.includes(undefined)) throw invalidArgument('hash', 'a hash that getHeadHash() or a write gave', text)
  return heads as Hash[]
}
