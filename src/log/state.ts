import { backend } from '#crypto'
import { ByteWriter } from '../codec/bytes.js'
import { HASH_BYTES, type Hash } from '../codec/cid.js'
import { readChecked, withChecksum } from '../crypto/checksum.js'
import { type Place, readPlace, writePlace } from './place.js'
import { sizeOf } from './ranges.js'
import type { LogRecord } from './record.js'
import { NO_WOUNDS, readWounds, type Wounds, writeWounds } from './wounds.js'

const STATE_VERSION = 1

export function encodeState(end: number, heads: Iterable<[Hash, Place]>, wounds: Wounds): Uint8Array {
  return withChecksum(80, (writer) => {
    writer.byte(STATE_VERSION).varint(end)
    writer.list([...heads], ([hash, place]) => writePlace(writer.binary(hash), place))
    writeWounds(writer, wounds)
  })
}

/** What the records of a log add up to. It can always be worked out again from them. */
export class LogState {
  /** The position that the next entry takes. */
  end = 0
  wounds: Wounds = NO_WOUNDS
  /** The entries that have no children. */
  readonly heads = new Map<Hash, Place>()
  #digest: Hash | undefined

  /** Gives nothing for a damaged state. */
  static decode(bytes: Uint8Array): LogState | undefined {
    const reader = readChecked(bytes)
    if (reader?.byte() !== STATE_VERSION) return undefined
    const state = new LogState()
    state.end = reader.varint()
    reader.list('heads', Infinity, () => state.heads.set(reader.binary(HASH_BYTES), readPlace(reader)))
    state.wounds = readWounds(reader)
    return state
  }

  /** How many entries the log has. */
  get count(): number {
    return this.countBefore(this.end)
  }

  /** Equal on two replicas exactly when they hold the same entries. */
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

  sortedHeads(): Hash[] {
    return [...this.heads.keys()].sort()
  }

  advance(record: LogRecord): void {
    const { entries } = record
    for (let index = 0; index < entries.length; index++) {
      const { hash, parents, depth, time } = entries[index]
      for (const parent of parents) this.heads.delete(parent)
      // In a chain each entry would be added only to be removed by the next.
      if (entries[index + 1]?.parents[0] !== hash) this.heads.set(hash, { position: record.start + index, depth, time })
    }
    this.end = record.end
    this.#digest = undefined
  }
}
