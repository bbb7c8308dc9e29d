import type { Range } from '../../base/containers/ranges.js'
import type { ByteReader, ByteWriter } from '../../codec/bytes.js'
import { HASH_BYTES, type Hash } from '../../codec/cid.js'
import { readRanges, writeRanges } from '../../codec/range-list.js'
import { KEY_BYTES, type PublicKey } from '../../crypto/backend.js'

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
  /** Entries that were void before the damage. Losing a revocation must not bring them back into view. */
  readonly hidden: readonly Range[]
  /** Those whom a lost or stranded ruling may have revoked. They get no keys. */
  readonly barred: readonly PublicKey[]
}

/** What is wrong with records whose checksums are right. Records are named by their ends. */
export interface Findings {
  /** They break a rule. */
  readonly unsound: readonly number[]
  /** They are sound, but build on an entry that is not here, or on another such record. */
  readonly orphans: readonly number[]
  /** The entries that the orphans wait for. */
  readonly missing: readonly Hash[]
}

export const NO_WOUNDS: Wounds = { aside: [], stranded: [], wanted: [], latestTime: 0, hidden: [], barred: [] }

export function isWounded(wounds: Wounds): boolean {
  return wounds.wanted.length > 0 || wounds.stranded.length > 0
}

export function writeWounds(writer: ByteWriter, wounds: Wounds): void {
  for (const ranges of [wounds.aside, wounds.stranded, wounds.hidden]) writeRanges(writer, ranges)
  for (const list of [wounds.wanted, wounds.barred]) writer.list(list, (item) => writer.binary(item))
  writer.varint(wounds.latestTime)
}

export function readWounds(reader: ByteReader): Wounds {
  return {
    aside: readRanges(reader),
    stranded: readRanges(reader),
    hidden: readRanges(reader),
    wanted: reader.list('hashes', Infinity, () => reader.binary(HASH_BYTES)),
    barred: reader.list('keys', Infinity, () => reader.binary(KEY_BYTES)),
    latestTime: reader.varint(),
  }
}
