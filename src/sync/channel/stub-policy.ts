// The problem: a peer that could send any entry without its payload could leave a store that was never compacted incomplete. Yet
// entries travel parents first, so stubs come before the checkpoint that explains them.
//
// So the sender first shows that the log has a checkpoint (`OutgoingStubs.announce`), and the receiver takes stubs only after that
// (`IncomingStubs`). It does not make them pruned. A stub that no standing checkpoint prunes counts as missing, and
// payload-exchange.ts fetches it.
//
// Invariant: whoever has taken a stub can pass it on, since the entries on top of it could otherwise never leave. The checkpoint may
// never come, as when it turns out void or its sender is lost. So a receiver keeps the offers until it has one in its log.
import { ANYONE } from '../../access/access-list.js'
import { type AccessOp, decodeAccessOp, isRosterOp } from '../../access/ops.js'
import { type AccessEntry, Permissions } from '../../access/permissions.js'
import { clipped, extend, intersection, type Range, rangeAt } from '../../base/containers/ranges.js'
import type { PublicKey } from '../../crypto/backend.js'
import { readChecked, withChecksum } from '../../crypto/checksum.js'
import { ACCESS, DATA, type Entry } from '../../log/format/entry.js'
import { decodePack, encodePack, hasStubs } from '../../log/format/pack.js'
import { asStub } from '../../log/format/stubs.js'
import type { Log } from '../../log/log.js'
import type { LogRecord } from '../../log/record.js'
import { metadataKey, wrapStorageErrors } from '../../storage/storage.js'
import { type OutgoingPack, outgoingPacksOf, packFrom, prunedIn } from './packing.js'

const makesAdmin = ({ permissions }: Log, writer: PublicKey, op: AccessOp | undefined): PublicKey | undefined =>
  op?.op === 'grant' && op.role === 'admin' && permissions.isOwner(writer) ? op.subject : undefined

/**
 * The entries that show a new peer that a key is or has been an admin. Unset if it never was. An account's admins are shown by
 * statements, which that peer has yet to get, so there any key will do.
 */
function proofOfAdmin(log: Log, key: PublicKey): AccessEntry[] | undefined {
  const { permissions, manifest, state } = log
  if (manifest.scope || [...manifest.access.owner, ...manifest.access.admin].includes(key)) return []
  const proof = state.access.find(({ writer, accessOp }) =>
    permissions.hasRoster ? isRosterOp(accessOp) : makesAdmin(log, writer, accessOp) === key,
  )
  return proof && [proof]
}

/** A stored checkpoint by an admin, whether or not it stands, after the entries that make its writer one. */
function storedProof(log: Log): AccessEntry[] | undefined {
  for (const entry of log.state.access) {
    const proof = entry.accessOp.op === 'checkpoint' && proofOfAdmin(log, entry.writer)
    if (proof) return [...proof, entry]
  }
  return undefined
}

async function keptOffers({ storage, manifest }: Log): Promise<Uint8Array[]> {
  const bytes = await wrapStorageErrors(() => storage.manifest(metadataKey(manifest.cid, 'offers')))
  const reader = bytes && readChecked(bytes)
  return reader ? reader.list('offers', 2, () => reader.bytes(reader.varint())) : []
}

/** The offers after which a peer takes stubs. There are none if this replica has never seen a checkpoint. */
async function offersFor(log: Log): Promise<Uint8Array[]> {
  const stored = storedProof(log)
  const kept = stored ? [] : await keptOffers(log)
  // A checkpoint is kept alone if this log shows its writer to be an admin.
  const writers = kept.length === 1 ? [decodePack(log.manifest.id, kept[0])[0].writer] : []
  const own = stored ?? writers.flatMap((writer) => proofOfAdmin(log, writer) ?? [])
  return [...(await Promise.all(own.map(({ position }) => packFrom(log, position)))), ...kept]
}

/** Which entries one sender sends as stubs, and which not at all. */
export class OutgoingStubs {
  /** Entries that the peer lacks and cannot be sent. */
  readonly heldBack: Range[] = []
  readonly #log: Log
  readonly #stubbed: readonly Range[]
  /** Where the log ended when this sender began. */
  readonly #end: number
  /** The peer takes stubs for the positions below this. */
  #takenBelow: number

  /** A partial peer gets no payload of what the log holds now, and asks for those that it wants. */
  constructor(log: Log, isPeerPartial: boolean) {
    this.#log = log
    this.#end = log.state.end
    this.#stubbed = isPeerPartial ? [{ from: 0, to: this.#end }] : prunedIn(log)
    this.#takenBelow = isPeerPartial ? Infinity : 0
  }

  /** Stubs have come since this sender began. It holds them back, in case their checkpoint follows, and only a new sender sends them. */
  get isOutdated(): boolean {
    return this.#takenBelow < Infinity && (this.#log.state.missing.at(-1)?.to ?? 0) > this.#end
  }

  /** Makes the offers, if the peer lacks an entry that goes as a stub. A partial replica keeps those that it is missing to itself. */
  async announce(lacked: readonly Range[], isPartial: boolean, offer: (pack: Uint8Array) => unknown): Promise<void> {
    const log = this.#log
    const isLacked = (stubs: readonly Range[]): boolean => intersection(stubs, lacked).length > 0
    if (this.#takenBelow > 0 || !(isLacked(this.#stubbed) || (!isPartial && isLacked(log.state.missing)))) return
    const offers = await offersFor(log)
    for (const pack of offers) await offer(pack)
    if (offers.length > 0 && !isPartial) this.#takenBelow = this.#end
  }

  /** The packs for the `unsent` entries of some records. */
  packsOf(records: readonly LogRecord[], unsent: readonly Range[]): readonly OutgoingPack[] {
    const { heldBack } = this
    if (heldBack.length === 0 && !records.some(({ pack }) => hasStubs(pack)))
      return outgoingPacksOf(records, unsent, { stubbed: this.#stubbed })
    const sendable = records.filter((record) => {
      const wanted = clipped(unsent, record.start, record.end)
      const isMissing = ({ from, to }: Range): boolean =>
        clipped(this.#log.state.missing, Math.max(from, this.#takenBelow), to).length > 0
      if (!wanted.some(isMissing) && !record.outside.some((position) => rangeAt(heldBack, position))) return true
      for (const { from, to } of wanted) extend(heldBack, from, to)
      return false
    })
    return outgoingPacksOf(sendable, unsent, { stubbed: this.#stubbed })
  }
}

/** Whether one peer has earned the right to send stubs. */
export class IncomingStubs {
  areTaken = false
  readonly #log: Log
  /** The latest offer that has made a key an admin. The key is `ANYONE` once an account is known to be one. */
  #proof: { admin: PublicKey; entries: readonly Entry[] } | undefined

  constructor(log: Log) {
    this.#log = log
  }

  /** Takes the entries of a verified offer. */
  async consider(entries: readonly Entry[]): Promise<void> {
    const log = this.#log
    const [entry] = entries
    const op = entry.kind === ACCESS && !this.areTaken ? decodeAccessOp(entry.payload) : undefined
    const { Roster } = Permissions
    const adopts = op?.op === 'certify' && Roster && new Roster(log.permissions).offered(entry)
    const admin = adopts ? ANYONE : makesAdmin(log, entry.writer, op)
    if (admin !== undefined) this.#proof = { admin, entries }
    if (op?.op !== 'checkpoint') return
    const proof = this.#proof && [ANYONE, entry.writer].includes(this.#proof.admin) ? [this.#proof.entries] : []
    if (proof.length === 0 && !proofOfAdmin(log, entry.writer)) return
    if (!storedProof(log)) await this.#keep([...proof, entries])
    this.areTaken = true
  }

  forget(): void {
    this.areTaken = false
    this.#proof = undefined
  }

  /** Data is kept only as stubs, since no erasure would reach it here. */
  #keep(offers: readonly (readonly Entry[])[]): Promise<void> {
    const { storage, manifest } = this.#log
    const stubbed = (entry: Entry): Entry => (entry.kind === DATA && entry.payload.length > 0 ? asStub(entry) : entry)
    const packs = offers.map((entries) => encodePack(entries.map(stubbed)))
    const bytes = withChecksum(1024, (writer) => writer.list(packs, (pack) => writer.varint(pack.length).bytes(pack)))
    return wrapStorageErrors(() => storage.create(metadataKey(manifest.cid, 'offers'), bytes.slice()))
  }
}
