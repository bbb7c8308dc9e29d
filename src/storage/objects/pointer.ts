// A pointer stands in a log for a record whose bytes are an object. It has the checksum of a log's record and a kind that
// no such record has, so a PlaitDB that cannot follow it says that the store is too new, and takes nothing for damage.
import { hasCode } from '../../base/errors.js'
import { type Binary, binaryToHex } from '../../codec/bytes.js'
import { readChecked, withChecksum } from '../../crypto/checksum.js'

const KIND = 0xf0
export const ID_BYTES = 16
const HASH_BYTES = 32
const LONGEST_POINTER = 128

export interface Pointer {
  /** The id of the database that wrote it. See `binding.ts`. */
  database: Binary
  /** Where the log had to end for the commit that first held it. */
  after: number
  /** Makes the key one that no other upload has. */
  nonce: Binary
  length: number
  /** SHA-256. */
  hash: Binary
}

export function encodePointer({ database, after, nonce, length, hash }: Pointer): Uint8Array {
  return withChecksum(LONGEST_POINTER, (writer) =>
    writer.byte(KIND).binary(database).varint(after).binary(nonce).varint(length).binary(hash),
  ).slice()
}

/** Gives nothing for any other bytes. */
export function decodePointer(bytes: Uint8Array): Pointer | undefined {
  const reader = bytes.length <= LONGEST_POINTER ? readChecked(bytes) : undefined
  try {
    if (reader?.byte() !== KIND) return undefined
    const pointer = {
      database: reader.binary(ID_BYTES),
      after: reader.varint(),
      nonce: reader.binary(ID_BYTES),
      length: reader.varint(),
      hash: reader.binary(HASH_BYTES),
    }
    reader.end()
    return pointer
  } catch (error) {
    if (hasCode(error, 'MALFORMED')) return undefined
    throw error
  }
}

/** What the keys of a database's records start with, or those of one of its logs. */
export const folderOf = (database: Binary, log?: string): string =>
  `${binaryToHex(database)}/logs/${log === undefined ? '' : `${encodeURIComponent(log)}/`}`

export const keyOf = (log: string, end: number, { database, after, nonce }: Pointer): string =>
  `${folderOf(database, log)}${end}-${after}-${binaryToHex(nonce)}`

/** Gives nothing for a key that `keyOf` has not made. */
export function parseKey(key: string): { log: string; end: number; after: number } | undefined {
  const match = /^[\da-f]{32}\/logs\/([\w-]+)\/([1-9]\d{0,14})-(\d{1,15})-[\da-f]{32}$/.exec(key)
  return match ? { log: match[1], end: Number(match[2]), after: Number(match[3]) } : undefined
}
