import { backend } from '#crypto'
import { type Binary, ByteReader, ByteWriter, putBinary } from '../codec/bytes.js'

export const CHECKSUM_BYTES = 8

export const checksumOf = (bytes: Uint8Array): Binary => backend.sha256(bytes).slice(0, CHECKSUM_BYTES)

/** Bytes that start with a checksum of the rest. A storage may have none of its own. */
export function withChecksum(capacity: number, write: (writer: ByteWriter) => void): Uint8Array {
  const writer = new ByteWriter(CHECKSUM_BYTES + capacity)
  writer.length = CHECKSUM_BYTES
  write(writer)
  const bytes = writer.view()
  putBinary(bytes, 0, checksumOf(bytes.subarray(CHECKSUM_BYTES)))
  return bytes
}

/** A reader for what follows the checksum, if that matches. */
export function readChecked(bytes: Uint8Array): ByteReader | undefined {
  if (bytes.length < CHECKSUM_BYTES) return undefined
  const reader = new ByteReader(bytes)
  return reader.binary(CHECKSUM_BYTES) === checksumOf(bytes.subarray(CHECKSUM_BYTES)) ? reader : undefined
}
