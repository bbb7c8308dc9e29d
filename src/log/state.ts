import { backend } from '#crypto'
import type { AccessList } from '../access/access-list.js'
import { type Act, decodeAct, encodeAct } from '../access/ops.js'
import { type AccessEntry, isRuling, Permissions } from '../access/permissions.js'
import { rangeAt, sizeOf } from '../base/containers/ranges.js'
import { tooNew } from '../base/errors.js'
import { type ByteReader, ByteWriter } from '../codec/bytes.js'
import { HASH_BYTES, type Hash } from '../codec/cid.js'
import { readRanges, writeRanges } from '../codec/range-list.js'
import { KEY_BYTES } from '../crypto/backend.js'
import { readChecked, withChecksum } from '../crypto/checksum.js'
import { type Place, readPlace, writePlace } from './entry-index.js'
import type { LogRecord } from './record.js'
import { NO_WOUNDS, readWounds, type Wounds, writeWounds } from './recovery/damage.js'
import { ALL_COUNT, VERDICT_LISTS, type Verdicts, verdictsFrom } from './validation/void-ranges.js'

const STATE_VERSION = 1

export interface StateFields {
  readonly end: number
  readonly bytes: number
  readonly heads: Iterable<[Hash, Place]>
  readonly wounds: Wounds
  readonly verdicts: Verdicts
  readonly access: readonly AccessEntry[]
}

/** A small state is saved with every commit, which must not encode its access entries again each time. */
const encoded = new WeakMap<AccessEntry, Uint8Array>()

function encodeAccessEntry(entry: AccessEntry): Uint8Array {
  let bytes = encoded.get(entry)
  if (!bytes) {
    const writer = new ByteWriter().binary(entry.hash).binary(entry.writer).varint(entry.time).varint(entry.position)
    bytes = writeRanges(writeRanges(writer, entry.horizon), entry.kept).block(encodeAct(entry.act)).copy()
    encoded.set(entry, bytes)
  }
  return bytes
}

function readAccessEntry(reader: ByteReader): AccessEntry {
  return {
    hash: reader.binary(HASH_BYTES),
    writer: reader.binary(KEY_BYTES),
    time: reader.varint(),
    position: reader.varint(),
    horizon: readRanges(reader),
    kept: readRanges(reader),
    act: decodeAct(new Uint8Array(reader.block('an access entry', Infinity))) as Act,
  }
}

export function encodeState({ end, bytes, heads, wounds, verdicts, access }: StateFields): Uint8Array {
  return withChecksum(96, (writer) => {
    writer.byte(STATE_VERSION).varint(end).varint(bytes)
    writer.list([...heads], ([hash, place]) => writePlace(writer.binary(hash), place))
    writeWounds(writer, wounds)
    for (const name of VERDICT_LISTS) writeRanges(writer, verdicts[name])
    writer.list(access, (entry) => writer.bytes(encodeAccessEntry(entry)))
  })
}

/** What the records of a log add up to. It can always be worked out again from them. */
export class LogState implements StateFields {
  /** The position that the next entry takes. */
  end = 0
  /** The size of the records that are in use. */
  bytes = 0
  wounds: Wounds = NO_WOUNDS
  verdicts: Verdicts = ALL_COUNT
  /** The entries that count, and have none above them that does. */
  readonly heads = new Map<Hash, Place>()
  /** Every access entry, void or not. After damage it also has the lost ones that hold keys. */
  readonly access: AccessEntry[] = []
  readonly permissions: Permissions
  #digest: Hash | undefined

  constructor(list: AccessList) {
    this.permissions = Permissions.of(list)
  }

  /** Gives nothing for a damaged state. */
  static decode(list: AccessList, bytes: Uint8Array): LogState | undefined {
    const reader = readChecked(bytes)
    if (!reader) return undefined
    if (reader.byte() !== STATE_VERSION) throw tooNew('This store')
    const state = new LogState(list)
    state.end = reader.varint()
    state.bytes = reader.varint()
    reader.list('heads', Infinity, () => state.heads.set(reader.binary(HASH_BYTES), readPlace(reader)))
    state.wounds = readWounds(reader)
    state.verdicts = verdictsFrom(() => readRanges(reader))
    state.learn(reader.list('access entries', Infinity, () => readAccessEntry(reader)))
    return state
  }

  /** How many entries the log has. */
  get count(): number {
    return this.countBefore(this.end)
  }

  /** How many entries the heads name. */
  get sharedCount(): number {
    return this.count - sizeOf(this.verdicts.loose)
  }

  /** Equal on two replicas exactly when the same entries count on both. */
  get digest(): Hash {
    if (this.#digest === undefined) {
      const writer = new ByteWriter(this.heads.size * HASH_BYTES)
      for (const hash of this.sortedHeads()) writer.binary(hash)
      this.#digest = backend.sha256(writer.view())
    }
    return this.#digest
  }

  countBefore(position: number): number {
    return position - sizeOf(this.wounds.aside, position)
  }

  /** Whether views must leave an entry out. */
  isVoid(position: number): boolean {
    return (rangeAt(this.verdicts.void, position) ?? rangeAt(this.wounds.hidden, position)) !== undefined
  }

  isBuried(position: number): boolean {
    return rangeAt(this.verdicts.void, position) !== undefined && !rangeAt(this.verdicts.loose, position)
  }

  sortedHeads(): Hash[] {
    return [...this.heads.keys()].sort()
  }

  /** Takes every entry of the record to count. If one may not, `adopt` must follow. */
  advance(record: LogRecord): void {
    const { entries, start } = record
    for (let index = 0; index < entries.length; index++) {
      const { hash, parents } = entries[index]
      for (const parent of parents) this.heads.delete(parent)
      // In a chain each entry would be added only to be removed by the next.
      if (entries[index + 1]?.parents[0] !== hash) this.heads.set(hash, record.placeAt(start + index))
    }
    this.end = record.end
    this.bytes += record.bytes.length
    this.#digest = undefined
  }

  learn(access: readonly AccessEntry[]): void {
    for (const entry of access) {
      this.access.push(entry)
      if (isRuling(entry)) this.permissions.add(entry)
    }
  }

  adopt({ verdicts, heads }: Pick<StateFields, 'verdicts' | 'heads'>): void {
    this.verdicts = verdicts
    this.heads.clear()
    for (const [hash, place] of heads) this.heads.set(hash, place)
    this.#digest = undefined
  }
}
