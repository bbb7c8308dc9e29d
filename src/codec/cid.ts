import { base32 } from 'multiformats/bases/base32'
import { bases } from 'multiformats/basics'
import { CID } from 'multiformats/cid'
import { type Binary, fromBinary, toBinary } from './bytes.js'

/** A SHA-256 digest. CID objects and strings are made only at the public surface, since they are slow. */
export type Hash = Binary

export const HASH_BYTES = 32
export const DAG_CBOR = 0x71
const SHA2_256 = 0x12

/** The bytes of a CIDv1 that come before its SHA-256 digest. */
export const DAG_CBOR_PREFIX: Binary = '\x01\x71\x12\x20'
export const RAW_PREFIX: Binary = '\x01\x55\x12\x20'

/** Some bases decode in quadratic time, so long text is tried as base32 only. */
const LONGEST_IN_ANY_BASE = 4096
const BASE32_CODES = Array.from('abcdefghijklmnopqrstuvwxyz234567', (letter) => letter.charCodeAt(0))
const cidCodes = new Array<number>(59).fill('b'.charCodeAt(0))

/** The base32 CIDv1 of a DAG-CBOR block. Every write returns one, so it avoids the general encoder. */
export function hashToCid(hash: Hash): string {
  let length = 1
  let bits = 0
  let held = 0
  for (let index = -DAG_CBOR_PREFIX.length; index < HASH_BYTES; index++) {
    const byte = index < 0 ? DAG_CBOR_PREFIX.charCodeAt(index + DAG_CBOR_PREFIX.length) : hash.charCodeAt(index)
    held = ((held << 8) | byte) & 0xffff
    for (bits += 8; bits >= 5; bits -= 5) cidCodes[length++] = BASE32_CODES[(held >> (bits - 5)) & 31]
  }
  cidCodes[length] = BASE32_CODES[(held << (5 - bits)) & 31]
  return String.fromCharCode.apply(null, cidCodes)
}

export function cidOf(hash: Hash): CID {
  return CID.decode(fromBinary(DAG_CBOR_PREFIX + hash))
}

/** Parses a CID in any multibase. */
export function parseCid(text: string): CID | undefined {
  try {
    if (text.startsWith(base32.prefix)) return CID.decode(base32.decode(text))
    if (text.length > LONGEST_IN_ANY_BASE) return undefined
    if (text.startsWith('Q')) return CID.parse(text)
    const base = Object.values(bases).find(({ prefix }) => text.startsWith(prefix))
    return base && CID.decode(base.decode(text))
  } catch {
    return undefined
  }
}

/** The digest in a CID, if it is the kind of CID that names entries and manifests. */
export function hashOfCid(cid: CID | undefined | null): Hash | undefined {
  if (cid?.code !== DAG_CBOR || cid.multihash.code !== SHA2_256 || cid.multihash.size !== HASH_BYTES) return undefined
  return toBinary(cid.multihash.digest)
}

export function cidToHash(text: string): Hash | undefined {
  return hashOfCid(parseCid(text))
}
