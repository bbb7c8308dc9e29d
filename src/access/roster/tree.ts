// Where statements lie in one log. Each is beneath the certificate that it was issued under, and takes its account and
// role from there. Nothing here depends on removals: see standing.ts for those.
import { ACCOUNTS } from '../../base/account-limits.js'
import type { Hash } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import { atLeast, managerOf, type Role } from '../roles.js'
import type { Scope } from './scope.js'
import {
  type Authority,
  type CertificateKind,
  isAboutAccount,
  type Kind,
  type RemovalKind,
  type Statement,
} from './statement.js'

/** What all trees of one log hang from. */
export interface Root {
  readonly scope: Scope
  /** The context of the owner's statements: the workspace, or for an adopted store the store itself. */
  readonly context: Hash
  readonly owners: readonly PublicKey[]
}

/** A statement in its place. */
export interface Placed<K extends Kind = Kind> {
  readonly statement: Statement<K>
  /** Unset for a statement by the owner's key. */
  readonly parent: Credential | undefined
  /** The member or invite certificate that it belongs to, which may be itself. Unset beneath the owner's key. */
  readonly member: Credential | undefined
  /** Whom a certificate is for, or who issued any other statement. For an invite this is its key. */
  readonly account: PublicKey
  readonly role: Role
  /** The device and link certificates from the account's key down to it. */
  readonly depth: number
  /** For a certificate, the credentials whose removal ends its right: itself, and those that it rests on. */
  readonly dependencies: readonly Credential[]
  /** The entry that holds it, and that entry's place in the log's access clocks. */
  readonly hash: Hash
  readonly ordinal: number
}

export type Credential<K extends CertificateKind = CertificateKind> = Placed<K>
export type Removal = Placed<RemovalKind>

export const isKind = <K extends Kind>(placed: Placed, ...kinds: K[]): placed is Placed<K> =>
  kinds.includes(placed.statement.kind as K)

export const isCredential = (placed: Placed): placed is Credential => 'subject' in placed.statement
export const isRemoval = (placed: Placed): placed is Removal => 'targets' in placed.statement

export function place(statement: Statement, parent: Credential | undefined, hash: Hash, ordinal: number): Placed {
  const dependencies: Credential[] = []
  const isMember = statement.kind === 'member' || statement.kind === 'invite'
  const placed = {
    statement,
    parent,
    member: parent?.member,
    account: isMember ? statement.subject : (parent?.account ?? statement.issuer),
    role: isMember ? statement.role : (parent?.role ?? 'owner'),
    depth: isMember ? 0 : (parent?.depth ?? 0) + 1,
    dependencies,
    hash,
    ordinal,
  }
  if (isMember) placed.member = placed as Credential
  if (!isCredential(placed)) return placed
  // The issuer of a link or an invite knows its secret, so neither may outlast its issuer.
  const inherited = isKind(placed, 'link', 'invite') ? (parent?.dependencies ?? []) : []
  dependencies.push(...new Set([placed, placed.member ?? placed, ...inherited]))
  return placed
}

/** The certificates from the owner's key down to a statement, and that statement. */
export function pathTo(placed: Placed): Placed[] {
  const path: Placed[] = []
  for (let step: Placed | undefined = placed; step; step = step.parent) path.push(step)
  return path.reverse()
}

/** How a statement of this kind names the credential that it is issued under, or the owner's key. */
export function authorityOf(kind: Kind, issuer: PublicKey, parent: Credential | undefined, root: Root): Authority {
  const under = parent && parent.depth > 0 ? parent.statement.id : undefined
  if (isAboutAccount({ kind })) return { context: parent?.account ?? issuer, under }
  return { context: parent?.member?.statement.id ?? root.context, under }
}

function mayIssue(statement: Statement, parent: Credential | undefined): boolean {
  const role = parent?.role ?? 'owner'
  if (parent?.statement.kind === 'link') return statement.kind === 'device'
  if (parent?.statement.kind === 'invite') return statement.kind === 'member' && statement.role === role
  if ('role' in statement) return atLeast(role, managerOf(statement.role))
  return statement.kind !== 'member removal' || atLeast(role, 'admin')
}

function belongsIn({ kind }: Scope, statement: Statement, parent: Credential | undefined): boolean {
  if (kind === 'account') return isAboutAccount(statement)
  // Statements about an account are public. If one could hang from an owner, a stranger could adopt that owner's store.
  if (kind === 'adopted') return parent ? isAboutAccount(statement) : statement.kind === 'member'
  return true
}

/** Why a statement cannot lie beneath this credential, or beneath the owner's key, as the end of a sentence. */
export function misplacementOf(statement: Statement, parent: Credential | undefined, root: Root): string | undefined {
  const { issuer, kind } = statement
  const { context, under } = authorityOf(kind, issuer, parent, root)
  const isIssuer = parent ? parent.statement.subject === issuer : root.owners.includes(issuer)
  if (!isIssuer || statement.context !== context || statement.under !== under)
    return 'holds a statement that was not issued under its parent'
  if (!belongsIn(root.scope, statement, parent)) return 'holds a statement that does not belong in this log'
  if (!mayIssue(statement, parent)) return 'holds a statement that its issuer may not make'
  const isTooDeep = 'subject' in statement && isAboutAccount(statement) && (parent?.depth ?? 0) >= ACCOUNTS.chainLength
  return isTooDeep ? 'holds a certificate that lies too far from its account' : undefined
}

/**
 * Whether the holder of a credential, or the owner's key, may end another. Roles and depths only ever fall along this
 * relation, so no two credentials can end each other.
 */
export function outranks(issuer: Credential | undefined, target: Credential): boolean {
  if (target.depth === 0) return atLeast(issuer?.role ?? 'owner', managerOf(target.role as Exclude<Role, 'owner'>))
  let above = target.parent
  while (above !== issuer && above && above.depth > 0) above = above.parent
  return above === issuer
}

/** Whether a removal ends a credential, if the removal stands. */
export function ends({ statement, parent }: Removal, target: Credential): boolean {
  const isOfItsKind = isAboutAccount(statement) === isAboutAccount(target.statement)
  return isOfItsKind && statement.targets.has(target.statement.id) && outranks(parent, target)
}
