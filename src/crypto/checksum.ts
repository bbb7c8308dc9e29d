import { backend } from '#crypto'
import { ByteReader, ByteWriter, putBinary } from '../codec/bytes.js'

const CHECKSUM_BYTES = 8

/** Bytes that start with a checksum of the rest. LevelDB does not verify its own when it reads. */
export function withChecksum(capacity: number, write: (writer: ByteWriter) => void): Uint8Array {
  const writer = new ByteWriter(CHECKSUM_BYTES + capacity)
  writer.length = CHECKSUM_BYTES
  write(writer)
  const bytes = writer.view()
  putBinary(bytes, 0, backend.sha256(bytes.subarray(CHECKSUM_BYTES)).slice(0, CHECKSUM_BYTES))
  return bytes
}

/** A reader for what follows the checksum, if that matches. */
export function readChecked(bytes: Uint8Array): ByteReader | undefined {
  if (bytes.length < CHECKSUM_BYTES) return undefined
  const reader = new ByteReader(bytes)
  const checksum = reader.binary(CHECKSUM_BYTES)
  return backend.sha256(bytes.subarray(CHECKSUM_BYTES)).startsWith(checksum) ? reader : undefined
}
