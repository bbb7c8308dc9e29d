import CRC32C from 'crc-32/crc32c.js'

/** `seed` is the result for the bytes before these. */
export const crcOf = (bytes: Uint8Array, seed = 0): number => CRC32C.buf(bytes, seed)

/** LevelDB stores each CRC-32C rotated, and with a constant added. */
export const isStoredAt = (file: Buffer, offset: number, crc: number): boolean =>
  file.readInt32LE(offset) === ((((crc >>> 15) | (crc << 17)) + 0xa282ead8) | 0)
