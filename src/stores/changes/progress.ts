// The problem: positions are local to one copy of a log, so a set of them means nothing in another. A copy can also be
// replaced under the same identity: by a restore, by dropping and fetching it, or by putting back an older directory.
//
// So a set of positions is kept with its origin, and with anchors: the latest of its entries that have no child in it.
// An entry's hash vouches for all its ancestors, so a log with the anchors at the same positions has the set's entries.
import { lowerBound } from '../../base/containers/maps-and-lists.js'
import { cut, includes, type Range, union, without } from '../../base/containers/ranges.js'
import { type Binary, ByteWriter, fromBinary, NO_BYTES } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import { checksumOf } from '../../crypto/checksum.js'
import { Cursor } from '../../log/cursor.js'
import type { EntryRef } from '../../log/record.js'
import type { LogState } from '../../log/state.js'
import { metadataKey, wrapStorageErrors } from '../../storage/storage.js'
import type { Replica } from '../replica.js'
import { decodeCursor, encodeCursor, invalidCursor, MOST_ANCHORS, type OpenStep, type Origin } from './cursor-codec.js'

async function originOf({ log, membership }: Replica): Promise<Origin> {
  const { id, cid } = log.manifest
  const restored = await wrapStorageErrors(() => log.storage.manifest(metadataKey(cid, 'restored')))
  return {
    store: checksumOf(fromBinary(id)),
    device: checksumOf(fromBinary(membership.identities[0].signer.publicKey)),
    restore: checksumOf(restored ?? NO_BYTES),
  }
}

/** The positions that hold an entry which can be read. */
export const heldIn = ({ end, damageState }: LogState): Range[] =>
  end === 0 ? [] : without([{ from: 0, to: end }], without(damageState.quarantined, damageState.stranded))

function addPosition(ranges: Range[], position: number): void {
  const first = lowerBound(ranges.length, (at) => ranges[at].to >= position)
  const stop = lowerBound(ranges.length, (at) => ranges[at].from > position + 1)
  ranges.splice(first, stop - first, ...union(ranges.slice(first, stop), [{ from: position, to: position + 1 }]))
}

/** A set of a log's entries, in a form that can be saved, and checked against the log later. */
export class Progress {
  shown: Range[] = []
  /** It is not yet reflected in `shown`. */
  openStep: OpenStep | undefined
  readonly #origin: Origin
  readonly #anchors = new Map<Hash, number>()

  private constructor(origin: Origin) {
    this.#origin = origin
  }

  static async atStart(replica: Replica): Promise<Progress> {
    return new Progress(await originOf(replica))
  }

  /** `counting` gives the entries that count at the moment of its call. */
  static async atEnd(replica: Replica, counting: () => Range[]): Promise<Progress> {
    const progress = await Progress.atStart(replica)
    progress.shown = counting()
    for (const [hash, { position }] of replica.log.state.heads) progress.#anchor(hash, position)
    return progress
  }

  /** Throws `INVALID_CURSOR` unless the cursor comes from this copy of the log. */
  static async at(replica: Replica, cursor: string): Promise<Progress> {
    const { log } = replica
    const { store, device, restore, shown, anchors, digest, openStep } = decodeCursor(cursor)
    const progress = await Progress.atStart(replica)
    const origin = progress.#origin
    if (store !== origin.store) throw invalidCursor('is from another store')
    if (device !== origin.device) throw invalidCursor('is from another device, where changes arrive in another order')
    if (restore !== origin.restore) throw invalidCursor('is from before the store was restored or dropped')
    // Another process on this storage may have given the cursor.
    await log.catchUp()
    progress.shown = shown
    progress.openStep = openStep
    const records = new Cursor(log)
    for (const position of anchors) {
      const entry = (await records.find(position, 'up'))?.entryAt(position)
      if (entry) progress.#anchors.set(entry.hash, position)
    }
    if (progress.#digest !== digest) throw noLongerHeld()
    progress.checkHeld(log.state)
    return progress
  }

  get isAtStart(): boolean {
    return this.#anchors.size === 0
  }

  get cursor(): string {
    const { shown, openStep } = this
    return encodeCursor({
      ...this.#origin,
      shown,
      anchors: [...this.#anchors.values()],
      digest: this.#digest,
      openStep,
    })
  }

  /** `shown`, and the entry of the open step. */
  get touched(): readonly Range[] {
    const { shown, openStep } = this
    return openStep ? union(shown, [{ from: openStep.position, to: openStep.position + 1 }]) : shown
  }

  checkHeld(state: LogState): void {
    if (!includes(heldIn(state), this.touched)) throw noLongerHeld()
  }

  /** Notes that the first `done` changes of a step were given. */
  begin(ref: EntryRef, isAdded: boolean, done: number, basis: number): void {
    this.openStep = { position: ref.position, isAdded, done, basis }
    if (isAdded) this.#anchorAt(ref)
  }

  finish(ref: EntryRef, isAdded: boolean): void {
    this.openStep = undefined
    if (!isAdded) cut(this.shown, ref.position, ref.position + 1)
    else {
      addPosition(this.shown, ref.position)
      this.#anchorAt(ref)
    }
  }

  get #digest(): Binary {
    const writer = new ByteWriter()
    for (const hash of this.#anchors.keys()) writer.binary(hash)
    return checksumOf(writer.view())
  }

  #anchorAt({ record, position }: EntryRef): void {
    const { hash, parents } = record.entryAt(position)
    for (const parent of parents) this.#anchors.delete(parent)
    this.#anchor(hash, position)
  }

  #anchor(hash: Hash, position: number): void {
    const anchors = this.#anchors.set(hash, position)
    if (anchors.size > MOST_ANCHORS)
      anchors.delete([...anchors].reduce((low, each) => (each[1] < low[1] ? each : low))[0])
  }
}

const noLongerHeld = (): Error =>
  invalidCursor(
    'is from before this copy of the store was restored, fetched anew, or lost entries to damage or a power cut',
  )
