import type { ByteReader, ByteWriter } from '../codec/bytes.js'
import { HASH_BYTES, type Hash } from '../codec/cid.js'
import type { Range } from './ranges.js'

/** What a log has set aside after damage. Nothing is deleted: the records stay where they are. */
export interface Wounds {
  /** Positions that hold no entry of the log. */
  readonly aside: readonly Range[]
  /** The part of `aside` that is intact but descends from a lost entry. Views still show it. */
  readonly stranded: readonly Range[]
  /** Entries whose return shows that everything lost is back. */
  readonly wanted: readonly Hash[]
  /** The latest time among stranded entries, which a new write must pass to win over them. */
  readonly latestTime: number
}

export const NO_WOUNDS: Wounds = { aside: [], stranded: [], wanted: [], latestTime: 0 }

export function isWounded(wounds: Wounds): boolean {
  return wounds.wanted.length > 0 || wounds.stranded.length > 0
}

export function writeWounds(writer: ByteWriter, wounds: Wounds): void {
  for (const ranges of [wounds.aside, wounds.stranded])
    writer.list(ranges, ({ from, to }) => writer.varint(from).varint(to))
  writer.list(wounds.wanted, (hash) => writer.binary(hash)).varint(wounds.latestTime)
}

export function readWounds(reader: ByteReader): Wounds {
  const ranges = (): Range[] => reader.list('ranges', Infinity, () => ({ from: reader.varint(), to: reader.varint() }))
  return {
    aside: ranges(),
    stranded: ranges(),
    wanted: reader.list('hashes', Infinity, () => reader.binary(HASH_BYTES)),
    latestTime: reader.varint(),
  }
}
