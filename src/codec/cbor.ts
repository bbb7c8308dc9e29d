import type { ByteWriter } from './bytes.js'

/** The major types of RFC 8949, already shifted into the first byte of an item. */
export const UNSIGNED = 0x00
export const NEGATIVE = 0x20
export const BYTES = 0x40
export const TEXT = 0x60
export const ARRAY = 0x80
export const MAP = 0xa0
export const TAG = 0xc0

export const FALSE = 0xf4
export const TRUE = 0xf5
export const NULL = 0xf6
export const FLOAT = 0xfb

export const DATE_TAG = 1
export const BIGINT_TAG = 2
export const NEGATIVE_BIGINT_TAG = 3

/** Writes the head of an item in its shortest form. */
export function writeHead(writer: ByteWriter, major: number, argument: number): ByteWriter {
  if (argument < 24) return writer.byte(major | argument)
  if (argument < 0x100) return writer.byte(major | 24).byte(argument)
  if (argument < 0x10000) return writer.byte(major | 25).uint(argument, 2)
  if (argument < 0x100000000) return writer.byte(major | 26).uint(argument, 4)
  return writer.byte(major | 27).uint(argument, 8)
}

/**
 * A date is stored as seconds. The whole seconds are split off before scaling,
 * which keeps every millisecond exact across the whole range of `Date`.
 */
export function secondsToMs(seconds: number): number {
  const whole = Math.floor(seconds)
  return whole * 1000 + Math.round((seconds - whole) * 1000)
}
