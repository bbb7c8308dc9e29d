import type { Range } from '../base/containers/ranges.js'
import type { ByteReader, ByteWriter } from './bytes.js'

/** Each range is written as the gap before it and its length. */
export function writeRanges(writer: ByteWriter, ranges: readonly Range[]): ByteWriter {
  let reached = 0
  return writer.list(ranges, ({ from, to }) => {
    writer.varint(from - reached).varint(to - from)
    reached = to
  })
}

export function readRanges(reader: ByteReader): Range[] {
  let reached = 0
  return reader.list('ranges', Infinity, () => {
    const from = reached + reader.varint()
    reached = from + reader.varint()
    return { from, to: reached }
  })
}
