import { clipped, extend, intersection, type Range, sameRanges, union, without } from '../../base/containers/ranges.js'
import type { ByteReader, ByteWriter } from '../../codec/bytes.js'
import { type Hash, readHash } from '../../codec/cid.js'
import type { Entry } from '../../log/format/entry.js'
import type { Log } from '../../log/log.js'
import type { LogState } from '../../log/state.js'
import { entriesIn } from '../../log/traversal.js'
import { MISSING } from '../../stores/read-result.js'

export type Pending = ReadonlyMap<Hash, readonly Range[]>

export const copyOfPending = (pending: Pending): Map<Hash, Range[]> =>
  new Map(Array.from(pending, ([id, ranges]) => [id, union(ranges)]))

/** Which entries of this device's log some tables were built from. */
export class Coverage {
  /** The entries from here on have not been looked at. */
  position = 0
  /** The entries below `position` that were left out, since they are void or lost. */
  skipped: Range[] = []
  /** The positions of the checkpoints under which the entries were read. */
  basis: readonly Range[] = []
  /** Those that wait for a key, by the key's id. */
  pending = new Map<Hash, Range[]>()
  /** The entries below `position` that have no child there, with their positions. They vouch for all the others. */
  tips = new Map<Hash, number>()

  static read(reader: ByteReader): Coverage {
    const coverage = new Coverage()
    coverage.position = reader.varint()
    coverage.skipped = reader.ranges()
    coverage.basis = reader.ranges()
    coverage.pending = new Map(reader.list('keys', Infinity, () => [readHash(reader), reader.ranges()]))
    coverage.tips = new Map(reader.list('tips', Infinity, () => [readHash(reader), reader.varint()]))
    return coverage
  }

  write(writer: ByteWriter): ByteWriter {
    writer.varint(this.position).ranges(this.skipped).ranges(this.basis)
    writer.list([...this.pending], ([id, ranges]) => writer.binary(id).ranges(ranges))
    return writer.list([...this.tips], ([hash, position]) => writer.binary(hash).varint(position))
  }

  /** The entries that the tables show. */
  get applied(): Range[] {
    return without([{ from: 0, to: this.position }], union(this.skipped, ...this.pending.values()))
  }

  copy(): Coverage {
    const { position, skipped, basis, pending, tips } = this
    return Object.assign(new Coverage(), {
      position,
      basis,
      skipped: union(skipped),
      pending: copyOfPending(pending),
      tips: new Map(tips),
    })
  }

  /** The same under the present checkpoints, and without the entries that do not count now. Those that may be readable by now no longer wait. */
  under({ voidRanges, damageState, checkpoints, missing }: LogState): Coverage {
    const coverage = this.copy()
    coverage.basis = checkpoints?.basis ?? []
    if (!sameRanges(coverage.basis, this.basis)) coverage.pending.clear()
    const left = union(voidRanges.void, damageState.hidden, without(damageState.quarantined, damageState.stranded))
    coverage.skipped = clipped(left, 0, this.position)
    for (const [id, ranges] of coverage.pending) {
      const rest = without(id === MISSING ? intersection(ranges, missing) : ranges, coverage.skipped)
      if (rest.length > 0) coverage.pending.set(id, rest)
      else coverage.pending.delete(id)
    }
    return coverage
  }

  pass({ hash, parents }: Entry, position: number, isLeftOut: boolean): void {
    extend(this.skipped, this.position, position + Number(isLeftOut))
    for (const parent of parents) this.tips.delete(parent)
    this.tips.set(hash, position)
    this.position = position + 1
  }

  /** Whether the log still has these entries in these places. It may have been restored, rolled back, damaged, or dropped and refilled. */
  async fits(log: Log): Promise<boolean> {
    const tips = [...this.tips]
    const metas = await log.locate(tips.map(([hash]) => hash))
    const { state } = log
    const isLost = without(clipped(state.damageState.quarantined, 0, this.position), this.skipped).length > 0
    if (isLost || this.position > state.end || metas.some((meta, at) => meta?.position !== tips[at][1])) return false
    // After a rollback the log's index still lists the entries that went, at positions that others have taken since.
    const inner = tips.flatMap(([hash, from]) => (state.heads.has(hash) ? [] : [[{ from, to: from + 1 }]]))
    for await (const { entry, position } of entriesIn(log, union(...inner)))
      if (this.tips.get(entry.hash) !== position) return false
    return true
  }
}
