import { type Binary, type Brand, ByteReader, ByteWriter, concatBytes, NO_BYTES, toBinary } from './bytes.js'
import { BASE32, BASE58, decodeBase, decodeMultibase } from './multibase.js'

/** A SHA-256 digest. CIDs are made only at the public surface, since they are slow. */
export type Hash = Binary & Brand<'Hash'>

/** The base32 CID of a hash, as `hashToCid` writes it. Storage knows a log by the CID of its manifest. */
export type CidText = string & Brand<'CidText'>

export const HASH_BYTES = 32
const DAG_CBOR = 0x71
const IDENTITY = 0
const SHA2_256 = 0x12

/** The bytes of a CIDv1 that come before its SHA-256 digest. */
export const DAG_CBOR_PREFIX = '\x01\x71\x12\x20' as Binary
export const RAW_PREFIX = '\x01\x55\x12\x20' as Binary

export const toHash = toBinary as (digest: Uint8Array) => Hash
export const readHash = (reader: ByteReader): Hash => reader.binary(HASH_BYTES) as Hash

/** Some bases decode in quadratic time, so long text is tried as base32 only. */
const LONGEST_IN_ANY_BASE = 4096
const BASE32_CODES = Array.from(BASE32, (letter) => letter.charCodeAt(0))
const cidCodes = new Array<number>(59).fill('b'.charCodeAt(0))

/** Fills `codes` with the letters of some bytes in base32, after its prefix. */
function inBase32(bytes: string, codes: number[]): number[] {
  let [length, bits, held] = [1, 0, 0]
  for (let index = 0; index < bytes.length; index++) {
    held = ((held << 8) | bytes.charCodeAt(index)) & 0xffff
    for (bits += 8; bits >= 5; bits -= 5) codes[length++] = BASE32_CODES[(held >> (bits - 5)) & 31]
  }
  if (bits > 0) codes[length] = BASE32_CODES[(held << (5 - bits)) & 31]
  return codes
}

/** The base32 CIDv1 of a DAG-CBOR block. Every write returns one, so it reuses its array. */
export function hashToCid(hash: Hash): CidText {
  return String.fromCharCode.apply(null, inBase32(DAG_CBOR_PREFIX + hash, cidCodes)) as CidText
}

/** What a CID says of a block. */
export interface Cid {
  readonly codec: number
  readonly hashCode: number
  readonly digest: Uint8Array
}

function bytesOf(text: string): Uint8Array | undefined {
  if (text.length > LONGEST_IN_ANY_BASE && !text.startsWith('b')) return undefined
  // Version 0 is a bare multihash, of a block in DAG-PB.
  if (text.startsWith('Q')) return concatBytes([Uint8Array.of(1, 0x70), decodeBase(text, BASE58)])
  return decodeMultibase(text)
}

/** Parses a CID in any multibase. */
export function parseCid(text: string): Cid | undefined {
  try {
    const reader = new ByteReader(bytesOf(text) ?? NO_BYTES)
    if (reader.varint() !== 1) return undefined
    const cid = { codec: reader.varint(), hashCode: reader.varint(), digest: reader.block('a digest', Infinity) }
    reader.end()
    return cid
  } catch {
    return undefined
  }
}

/** A CID that holds its DAG-CBOR block in place of a digest. */
export function inlineCid(block: Uint8Array): string {
  const bytes = new ByteWriter(block.length + 8).byte(1).byte(DAG_CBOR).byte(IDENTITY).block(block).view()
  return Array.from(inBase32(toBinary(bytes), cidCodes.slice(0, 1)), (code) => String.fromCharCode(code)).join('')
}

export function blockIn(cid: Cid | undefined): Uint8Array | undefined {
  return cid?.codec === DAG_CBOR && cid.hashCode === IDENTITY ? cid.digest : undefined
}

/** The digest in a CID, if it is the kind of CID that names entries and manifests. */
export function hashOfCid(cid: Cid | undefined): Hash | undefined {
  const isOurs = cid?.codec === DAG_CBOR && cid.hashCode === SHA2_256 && cid.digest.length === HASH_BYTES
  return isOurs ? toHash(cid.digest) : undefined
}

export function cidToHash(text: string): Hash | undefined {
  return hashOfCid(parseCid(text))
}
