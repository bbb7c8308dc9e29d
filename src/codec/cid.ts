import * as base2 from 'multiformats/bases/base2'
import * as base8 from 'multiformats/bases/base8'
import * as base10 from 'multiformats/bases/base10'
import * as base16 from 'multiformats/bases/base16'
import * as base32 from 'multiformats/bases/base32'
import * as base36 from 'multiformats/bases/base36'
import * as base58 from 'multiformats/bases/base58'
import * as base64 from 'multiformats/bases/base64'
import * as base256emoji from 'multiformats/bases/base256emoji'
import * as identity from 'multiformats/bases/identity'
import { type Binary, type Brand, ByteReader, ByteWriter, concatBytes, NO_BYTES, toBinary } from './bytes.js'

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

/** `multiformats/basics` has the same, but brings its hashes and its CID class into a bundle. */
const BASES = [identity, base2, base8, base10, base16, base32, base36, base58, base64, base256emoji].flatMap((family) =>
  Object.values(family),
)

/** Some bases decode in quadratic time, so long text is tried as base32 only. */
const LONGEST_IN_ANY_BASE = 4096
const BASE32_CODES = Array.from('abcdefghijklmnopqrstuvwxyz234567', (letter) => letter.charCodeAt(0))
const cidCodes = new Array<number>(59).fill('b'.charCodeAt(0))

/** The base32 CIDv1 of a DAG-CBOR block. Every write returns one, so it avoids the general encoder. */
export function hashToCid(hash: Hash): CidText {
  let length = 1
  let bits = 0
  let held = 0
  for (let index = -DAG_CBOR_PREFIX.length; index < HASH_BYTES; index++) {
    const byte = index < 0 ? DAG_CBOR_PREFIX.charCodeAt(index + DAG_CBOR_PREFIX.length) : hash.charCodeAt(index)
    held = ((held << 8) | byte) & 0xffff
    for (bits += 8; bits >= 5; bits -= 5) cidCodes[length++] = BASE32_CODES[(held >> (bits - 5)) & 31]
  }
  cidCodes[length] = BASE32_CODES[(held << (5 - bits)) & 31]
  return String.fromCharCode.apply(null, cidCodes) as CidText
}

/** What a CID says of a block. */
export interface Cid {
  readonly codec: number
  readonly hashCode: number
  readonly digest: Uint8Array
}

function bytesOf(text: string): Uint8Array | undefined {
  if (text.startsWith('b')) return base32.base32.decode(text)
  if (text.length > LONGEST_IN_ANY_BASE) return undefined
  // Version 0 is a bare multihash, of a block in DAG-PB.
  if (text.startsWith('Q')) return concatBytes([Uint8Array.of(1, 0x70), base58.base58btc.baseDecode(text)])
  return BASES.find(({ prefix }) => text.startsWith(prefix))?.decode(text)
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
  return base32.base32.encode(
    new ByteWriter(block.length + 8).byte(1).byte(DAG_CBOR).byte(IDENTITY).block(block).view(),
  )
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
