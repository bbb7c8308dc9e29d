// The problem: a peer that could send any entry without its payload could hide writes while the heads agree, or wedge a store that
// was never compacted. Yet entries travel parents first, so stubs come before the checkpoint that explains them.
//
// So the sender first offers that checkpoint (`OutgoingStubs.announce`), and the receiver takes stubs only after such an offer
// (`IncomingStubs`). That is not yet proof. A stub that the checkpoint turns out not to prune counts as missing, and
// payload-exchange.ts fetches it. A missing payload that no offer covers is held back, with all that builds on it.
import { ANYONE } from '../../access/access-list.js'
import { type AccessOp, decodeAccessOp, isRosterOp } from '../../access/ops.js'
import { type AccessEntry, Permissions } from '../../access/permissions.js'
import { CHECKPOINTS } from '../../base/checkpoint-limits.js'
import { clipped, extend, intersection, type Range, rangeAt, union } from '../../base/containers/ranges.js'
import type { PublicKey } from '../../crypto/backend.js'
import { ACCESS, type Entry } from '../../log/format/entry.js'
import { hasStubs } from '../../log/format/pack.js'
import type { Log } from '../../log/log.js'
import type { LogRecord } from '../../log/record.js'
import { fromBits } from '../link/messages.js'
import { type OutgoingPack, outgoingPacksOf, packFrom, prunedIn } from './packing.js'

/** Which entries one sender sends as stubs, and which not at all. */
export class OutgoingStubs {
  /** Entries that the peer lacks and cannot be sent. */
  readonly heldBack: Range[] = []
  readonly #log: Log
  readonly #stubbed: readonly Range[]
  /** The peer takes stubs for the positions below this. */
  #takenBelow: number

  /** A partial peer gets no payload of what the log holds now, and asks for those that it wants. */
  constructor(log: Log, isPeerPartial: boolean) {
    this.#log = log
    this.#stubbed = isPeerPartial ? [{ from: 0, to: log.state.end }] : prunedIn(log)
    this.#takenBelow = isPeerPartial ? Infinity : 0
  }

  /** Offers the latest checkpoints that the peer lacks, each after the entries that make its writer an admin. */
  async announce(lacked: readonly Range[], offer: (pack: Uint8Array) => Promise<Uint8Array>): Promise<void> {
    const log = this.#log
    const { access, missing, end, permissions } = log.state
    if (this.#takenBelow > 0) return
    const stubs = union(prunedIn(log), missing)
    if (intersection(stubs, lacked).length === 0) return
    const isLacked = async ({ position }: AccessEntry): Promise<boolean> =>
      !fromBits(await offer(await packFrom(log, position)), 1)[0]
    // A void checkpoint may be withheld, and so not among what is `lacked`.
    const mayBeLacked = (position: number): unknown =>
      rangeAt(lacked, position) || (missing.length > 0 && !log.state.reachesPeers(position))
    const candidates = access.filter(({ accessOp, position }) => accessOp.op === 'checkpoint' && mayBeLacked(position))
    const adoption = log.manifest.scope ? [] : access.filter(({ accessOp }) => isRosterOp(accessOp)).slice(0, 1)
    // The peer may have got the latest from elsewhere meanwhile, and still lack an earlier one.
    while (candidates.length > 0 && this.#takenBelow === 0) {
      const latest = candidates.splice(-CHECKPOINTS.offered)
      const grants = latest.flatMap(({ writer }) => permissions.changesAffecting(writer).filter(makesAdmin).slice(0, 1))
      for (const entry of new Set([...adoption, ...grants])) await isLacked(entry)
      for (const entry of latest) if (await isLacked(entry)) this.#takenBelow = end
    }
  }

  /** The packs for the `unsent` entries of some records. */
  packsOf(records: readonly LogRecord[], unsent: readonly Range[]): OutgoingPack[] {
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

const makesAdmin = ({ accessOp }: { accessOp: AccessOp | undefined }): boolean =>
  accessOp?.op === 'grant' && accessOp.role === 'admin'

/** Whether one peer has earned the right to send stubs. */
export class IncomingStubs {
  areTaken = false
  readonly #log: Log
  /** The keys that an offered entry by an owner has made admins, or `ANYONE` once an account is known to be one. */
  readonly #admins = new Set<PublicKey>()

  constructor(log: Log) {
    this.#log = log
  }

  /** Takes the entries of a verified offer that are not stored here. */
  consider(fresh: readonly Entry[]): void {
    const { permissions } = this.#log
    for (const entry of fresh) {
      const accessOp = entry.kind === ACCESS ? decodeAccessOp(entry.payload) : undefined
      if (accessOp?.op === 'checkpoint') this.areTaken ||= this.#wasAdmin(entry.writer)
      else if (accessOp?.op === 'grant' && makesAdmin({ accessOp }) && permissions.isOwner(entry.writer))
        this.#admins.add(accessOp.subject)
      else if (accessOp?.op === 'certify' && Permissions.Roster && new Permissions.Roster(permissions).offered(entry))
        this.#admins.add(ANYONE)
    }
  }

  forget(): void {
    this.areTaken = false
    this.#admins.clear()
  }

  /** An account's admins are shown by statements, which a new peer has yet to get. */
  #wasAdmin(writer: PublicKey): boolean {
    const { permissions } = this.#log
    if (permissions.hasRoster || this.#admins.has(ANYONE) || this.#admins.has(writer)) return true
    const { owner, admin } = permissions.manifest.access
    const isGranted = ({ accessOp }: AccessEntry): boolean =>
      accessOp.op === 'grant' && accessOp.role === 'admin' && accessOp.subject === writer
    return [...owner, ...admin].includes(writer) || permissions.changesAffecting(writer).some(isGranted)
  }
}
