import type { Range } from '../../base/containers/ranges.js'
import type { Binary, ByteReader, ByteWriter } from '../../codec/bytes.js'
import { type Hash, readHash } from '../../codec/cid.js'
import { type PublicKey, readPublicKey } from '../../crypto/backend.js'

/** What a log has quarantined after damage (see scrub.ts). Nothing is deleted: the records stay where they are. */
export interface DamageState {
  /** Positions that hold no usable entry: lost and stranded ones, and those that damage records take up. */
  readonly quarantined: readonly Range[]
  /** The part of `quarantined` that is intact but descends from a lost entry. Views still show it. */
  readonly stranded: readonly Range[]
  /** Entries whose return shows that everything lost is back. */
  readonly missing: readonly Hash[]
  /** The latest time among stranded entries, which a new write must pass to win over them. */
  readonly latestTime: number
  /** Entries that were void before the damage. Losing a revocation must not bring them back into view. */
  readonly hidden: readonly Range[]
  /** Identities that a lost or stranded permission change may have revoked. They get no keys. */
  readonly possiblyRevoked: readonly PublicKey[]
}

/** What is wrong with records whose checksums are right. Records are named by their ends. */
export interface Findings {
  /** Records that fail validation. */
  readonly invalid: readonly number[]
  /** Records that build on an entry that is not here, or on another such record. */
  readonly stranded: readonly number[]
  /** The entries that the stranded records wait for. */
  readonly missing: readonly Hash[]
}

export const NO_DAMAGE: DamageState = {
  quarantined: [],
  stranded: [],
  missing: [],
  latestTime: 0,
  hidden: [],
  possiblyRevoked: [],
}

export const isDamaged = ({ missing, stranded }: DamageState): boolean => missing.length > 0 || stranded.length > 0

export function writeDamage(writer: ByteWriter, damageState: DamageState): void {
  for (const ranges of [damageState.quarantined, damageState.stranded, damageState.hidden]) writer.ranges(ranges)
  for (const list of [damageState.missing, damageState.possiblyRevoked])
    writer.list<Binary>(list, (item) => writer.binary(item))
  writer.varint(damageState.latestTime)
}

export function readDamage(reader: ByteReader): DamageState {
  return {
    quarantined: reader.ranges(),
    stranded: reader.ranges(),
    hidden: reader.ranges(),
    missing: reader.list('hashes', Infinity, () => readHash(reader)),
    possiblyRevoked: reader.list('keys', Infinity, () => readPublicKey(reader)),
    latestTime: reader.varint(),
  }
}
