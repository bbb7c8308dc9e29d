import { sameRanges } from '../../base/containers/ranges.js'
import { messageOf } from '../../base/errors.js'
import { HASH_BYTES, toHash } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import { type AccessClock, hasSeen } from '../access-clock.js'
import { type AccessOp, decodeAccessOp, isRosterOp, type RosterOp, type Wrapping } from '../ops.js'
import {
  type AccessQuery,
  type Actor,
  type EntryHeader,
  ordinalOf,
  type PermissionChange,
  type Permissions,
  type RosterRules,
} from '../permissions.js'
import { atLeast, type Role } from '../roles.js'
import { decodeScope } from './scope.js'
import { mayCarryOut, removalNamedBy, Standing } from './standing.js'
import { decodeStatement, opOf, type RemovalKind, type Statement } from './statement.js'
import { isStatementHeader } from './statement-entry.js'
import { StatementIndex } from './statement-index.js'
import { type Credential, isCredential, isKind, isRemoval, misplacementOf, type Placed, type Root } from './tree.js'

/** Nearly all entries have one of a few access clocks. */
const STANDINGS_KEPT = 4

/** The rights that statements give in one log. `Permissions` asks it beside the rules of grants. */
export class Roster implements RosterRules {
  readonly root: Root
  readonly index: StatementIndex
  readonly guest: 'link' | 'invite' | undefined
  readonly #permissions: Permissions
  readonly #standings: Standing[] = []

  constructor(permissions: Permissions) {
    const { id, access, scope: bytes } = permissions.manifest
    const base = permissions.base?.roster as Roster | undefined
    const scope = base?.root.scope ?? decodeScope(bytes)
    this.root = { scope, context: scope.kind === 'store' ? scope.workspace : id, owners: access.owner }
    this.guest = scope.kind === 'account' ? 'link' : scope.kind === 'workspace' ? 'invite' : undefined
    this.index = new StatementIndex(permissions, base?.index)
    this.#permissions = permissions
  }

  /** What all known permission changes add up to. */
  get now(): Standing {
    return this.at(this.#permissions.accessClock)
  }

  at(within: AccessClock): Standing {
    const standings = this.#standings
    const found = standings.findIndex((known) => known.within === within || sameRanges(known.within, within))
    if (found === 0) return standings[0]
    standings.unshift(found > 0 ? standings.splice(found, 1)[0] : new Standing(this, within))
    standings.length = Math.min(standings.length, STANDINGS_KEPT)
    return standings[0]
  }

  /** The statements that stand, each after its parent. */
  get standing(): Placed[] {
    const { now } = this
    return this.index.all.filter((placed) => now.stands(placed))
  }

  /** The credentials that still give their right. */
  get live(): Credential[] {
    const { now } = this
    return this.index.all.filter(isCredential).filter((credential) => now.isLive(credential))
  }

  allows({ writer, role, accessClock, isKeptBy }: AccessQuery, within: AccessClock): boolean {
    const acting = this.at(accessClock).acting(writer)
    if (acting.length === 0 || !this.#gives(acting[0], role)) return false
    const standing = this.at(within)
    return acting.some((credential) => standing.spares(credential, isKeptBy))
  }

  inForce(change: PermissionChange, within: AccessClock): boolean {
    const placed = this.index.at(ordinalOf(change))
    const standing = this.at(within)
    return placed ? standing.stands(placed) : standing.cutoffsOf(removalNamedBy(change)).includes(change)
  }

  admits(writer: PublicKey): boolean {
    const { now } = this
    return this.index.credentialsOf(writer).some((credential) => this.#isWriter(credential) && now.mayCount(credential))
  }

  hasWritten(writer: PublicKey): boolean {
    const { now } = this
    return this.index
      .credentialsOf(writer)
      .some((credential) => this.#isWriter(credential) && this.#gives(credential, 'write') && now.stands(credential))
  }

  holders(role: Role, accounts?: readonly PublicKey[]): PublicKey[] {
    const { scope, owners } = this.root
    const limit = accounts ?? (scope.kind === 'store' && scope.members.length > 0 ? scope.members : undefined)
    const isMeant = (credential: Credential): boolean =>
      atLeast(credential.role, role) && (credential.statement.kind !== 'invite' || (!limit && role === 'read'))
    const held = this.live.filter((credential) => isMeant(credential) && (limit?.includes(credential.account) ?? true))
    return [...owners.filter((key) => limit?.includes(key) ?? true), ...held.map(({ statement }) => statement.subject)]
  }

  actorOf(writer: PublicKey, accessClock: AccessClock): Actor | undefined {
    const [credential] = this.at(accessClock).acting(writer)
    return credential?.statement.kind === 'device' ? credential : undefined
  }

  accountOf(writer: PublicKey): PublicKey | undefined {
    const devices = this.index.credentialsOf(writer).filter(({ statement }) => statement.kind === 'device')
    return devices.every(({ account }) => account === devices[0].account) ? devices[0]?.account : undefined
  }

  changesAffecting(writer: PublicKey): PermissionChange[] {
    const found = new Set<Placed>(this.index.credentialsOf(writer))
    for (const placed of found) {
      if (placed.parent) found.add(placed.parent)
      for (const removal of this.index.targeting(placed.statement.id)) found.add(removal)
    }
    return Array.from(found, ({ hash }) => this.#permissions.find(hash) as PermissionChange)
  }

  problemWith(entry: EntryHeader, accessOp: AccessOp, accessClock: AccessClock): string | undefined {
    const { kind } = this.root.scope
    if (accessOp.op === 'keys') return this.#problemWithKeys(accessOp, this.actorOf(entry.writer, accessClock))
    if (accessOp.op === 'checkpoint')
      return this.guest && 'is a checkpoint, but the log of an account or a workspace takes none'
    if (!isRosterOp(accessOp))
      return kind === 'adopted' ? undefined : 'changes access by a grant, but here the workspace or the account does'
    if (accessOp.op !== 'cutoff') {
      const candidate = this.#candidate(entry, accessOp)
      return typeof candidate === 'string' ? candidate : undefined
    }
    const [writer] = this.at(accessClock).acting(entry.writer)
    const removal = (accessOp.body.length === HASH_BYTES ? this.index.placesOf(toHash(accessOp.body)) : [])
      .filter(isRemoval)
      .find(({ ordinal }) => hasSeen(accessClock, ordinal))
    if (!removal) return 'is a cutoff for no removal in its past'
    return writer && isKind(writer, 'device') && mayCarryOut(writer, removal)
      ? undefined
      : 'is a cutoff that its writer may not make'
  }

  offered(entry: EntryHeader & { payload: Uint8Array }): { op: string; role: Role } | undefined {
    const accessOp = decodeAccessOp(entry.payload)
    if (!accessOp || !isRosterOp(accessOp)) return undefined
    const { op } = accessOp
    if (op === 'cutoff') {
      const [writer] = this.now.acting(entry.writer)
      return writer && { op, role: writer.role }
    }
    const candidate = this.#candidate(entry, accessOp)
    if (typeof candidate === 'string' || !this.now.wouldStand(candidate.statement.id, candidate.parent))
      return undefined
    return { op, role: candidate.parent?.role ?? 'owner' }
  }

  denialOf(device: PublicKey, role: Role): string | undefined {
    const { kind } = this.root.scope
    const [acting] = this.now.acting(device)
    if (acting && !atLeast(acting.role, role)) return `its account has the role '${acting.role}'`
    if (acting) return 'the store is limited to other members'
    if (this.index.credentialsOf(device).length > 0) return 'it or its account was removed'
    return kind === 'adopted' ? undefined : 'it is no member'
  }

  refusalOf(revoked: PublicKey | undefined): string | undefined {
    if (this.root.scope.kind !== 'adopted')
      return 'A workspace decides who may use its stores. Use its invite(), setRole() or remove()'
    const isByAccount = revoked && !this.#permissions.names(revoked) && this.holders('read').includes(revoked)
    return isByAccount ? "This id has its right from an account. Use that account's removeDevice()" : undefined
  }

  keysEndedBy(removal: Uint8Array): PublicKey[] {
    const { targets } = decodeStatement(removal) as Statement<RemovalKind>
    const ended = this.live.filter(({ dependencies }) =>
      dependencies.some(({ statement }) => targets.has(statement.id)),
    )
    return ended.map(({ statement }) => statement.subject)
  }

  newCutoffs(before: Permissions): PermissionChange[] | undefined {
    const [was, is] = [this.at(before.accessClock), this.now]
    const permissions = this.#permissions
    const affected = this.#affectedBy(permissions.added)
    // If any older change has come into force or gone out of it, then so has one that was made under these credentials.
    const keys = new Set(affected.map(({ statement }) => statement.subject))
    const issued = new Set(affected.flatMap((held) => this.index.childrenOf(held).map(({ hash }) => hash)))
    const made = before.permissionChanges.filter(({ hash, writer }) => issued.has(hash) || keys.has(writer))
    if (made.some((old) => before.inForce(old) !== permissions.inForce(old))) return undefined
    const added = new Set<PermissionChange>()
    for (const credential of affected) {
      if (!this.#isWriter(credential) || !was.stands(credential)) continue
      for (const needed of credential.dependencies) {
        const [earlier, later] = [keptBy(was, needed), keptBy(is, needed)]
        if (earlier?.length === later?.length && (earlier ?? []).every((cutoff) => later?.includes(cutoff))) continue
        const isFirstCut = !earlier && later?.length && later.every(({ hash }) => !before.find(hash))
        if (!isFirstCut) return undefined
        for (const cutoff of later) added.add(cutoff)
      }
    }
    return [...added]
  }

  /** The credentials that rest on a target of these removals, or of those that these cutoffs and completions name. */
  #affectedBy(changes: readonly PermissionChange[]): Credential[] {
    const { index } = this
    const removals = changes.flatMap((change) => {
      if (change.accessOp.op === 'cutoff') return index.placesOf(removalNamedBy(change))
      const placed = index.at(ordinalOf(change))
      return placed && isKind(placed, 'completion') ? index.placesOf(placed.statement.removal) : (placed ?? [])
    })
    const targets = new Set(removals.filter(isRemoval).flatMap(({ statement }) => [...statement.targets]))
    const isAffected = (placed: Placed): placed is Credential =>
      placed.dependencies.some(({ statement }) => targets.has(statement.id))
    const found = new Set([...targets].flatMap((id) => index.placesOf(id)).filter(isAffected))
    for (const held of found) for (const child of index.childrenOf(held).filter(isAffected)) found.add(child)
    return [...found]
  }

  #isWriter({ statement }: Credential): boolean {
    return statement.kind === 'device' || statement.kind === this.guest
  }

  #gives({ statement, account, role: held }: Credential, role: Role): boolean {
    const { scope } = this.root
    if (this.guest && atLeast('write', role)) return true
    const isListed = scope.kind !== 'store' || scope.members.length === 0 || scope.members.includes(account)
    return statement.kind === 'device' && isListed && atLeast(held, role)
  }

  #problemWithKeys({ accounts }: Wrapping, writer: Actor | undefined): string | undefined {
    const { kind } = this.root.scope
    if (kind === 'store') return "hands out keys, but a workspace's stores have theirs in the workspace log"
    const isAllowed = !accounts || (kind === 'workspace' && writer && accounts.includes(writer.account))
    return isAllowed ? undefined : 'hands out the keys of a list of members that its writer is not on'
  }

  /** The statement in an entry and the credential above it, or why the entry is invalid. */
  #candidate(
    entry: EntryHeader,
    { op, body }: RosterOp,
  ): { statement: Statement; parent: Credential | undefined } | string {
    let statement: Statement
    try {
      statement = decodeStatement(body)
    } catch (error) {
      return `holds a malformed statement: ${messageOf(error)}`
    }
    if (opOf(statement) !== op || !isStatementHeader(entry)) return 'is not the one entry that holds its statement'
    const above = entry.parents.length > 0 ? this.#permissions.find(entry.parents[0]) : undefined
    const parent = above && this.index.at(ordinalOf(above))
    if (parent ? !isCredential(parent) : entry.parents.length > 0)
      return 'holds a statement, but builds on no certificate'
    return (
      misplacementOf(statement, parent as Credential | undefined, this.root) ?? {
        statement,
        parent: parent as Credential,
      }
    )
  }
}

/** The cutoffs of which one must keep an entry that depends on this credential. Unset while all such entries count. */
function keptBy(standing: Standing, credential: Credential): readonly PermissionChange[] | undefined {
  const removals = standing.removalsOf(credential)
  const cutoffs = removals.flatMap(({ statement }) => standing.cutoffsOf(statement.id))
  return cutoffs.length > 0 || removals.some((removal) => standing.isComplete(removal)) ? cutoffs : undefined
}

/** The roster of a log that is known to have one. */
export const rosterOf = ({ permissions }: { permissions: Permissions }): Roster =>
  (permissions.roster as Roster | undefined) ?? new Roster(permissions)
