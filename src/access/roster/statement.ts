// Statements: the signed certificates and removals that say who is a member or a device. docs/format.md has their bytes.
import { backend } from '#crypto'
import { ACCOUNTS } from '../../base/account-limits.js'
import { setBounded } from '../../base/containers/maps-and-lists.js'
import { malformed } from '../../base/errors.js'
import type { Runtime } from '../../base/runtime.js'
import { type Binary, ByteReader, ByteWriter, toBinary } from '../../codec/bytes.js'
import { type Hash, readHash } from '../../codec/cid.js'
import { KEY_BYTES, type PublicKey, readPublicKey, SIGNATURE_BYTES, type Signer } from '../../crypto/backend.js'
import { tagged } from '../../crypto/encryption/key-derivation.js'
import type { RosterOp } from '../ops.js'
import { type GrantableRole, ROLES } from '../roles.js'

const NONCE_BYTES = 8
const KINDS = ['device', 'link', 'device removal', 'member', 'invite', 'member removal', 'completion'] as const

export type Kind = (typeof KINDS)[number]

export interface RemovalClaim {
  readonly kind: 'device removal' | 'member removal'
  /** The ids of the certificates that end. */
  readonly targets: ReadonlySet<Hash>
  /** The ids of the statements that stay although they depend on a target. */
  readonly listed: ReadonlySet<Hash>
}

/** What a statement says. `expires` is in milliseconds since 1970, and no rule of validity reads it. */
export type Claim =
  | { readonly kind: 'device'; readonly subject: PublicKey }
  | { readonly kind: 'link'; readonly subject: PublicKey; readonly expires: number }
  | { readonly kind: 'member'; readonly subject: PublicKey; readonly role: GrantableRole }
  | { readonly kind: 'invite'; readonly subject: PublicKey; readonly role: GrantableRole; readonly expires: number }
  | RemovalClaim
  | { readonly kind: 'completion'; readonly removal: Hash }

/** The right by which a statement is issued. */
export interface Authority {
  /** The account, for a statement about one. Otherwise the issuer's member or invite certificate, or the workspace. */
  readonly context: Binary
  /** The issuer's device or link certificate. Unset for the key of an account, an invite or the owner. */
  readonly under: Hash | undefined
}

interface Signed extends Authority {
  readonly id: Hash
  readonly bytes: Uint8Array
  readonly issuer: PublicKey
}

export type Statement<K extends Kind = Kind> = Signed & Claim & { readonly kind: K }
export type CertificateKind = 'device' | 'link' | 'member' | 'invite'
export type RemovalKind = RemovalClaim['kind']

/** Whether a statement is about an account, and so holds wherever the account is a member. */
export const isAboutAccount = ({ kind }: { kind: Kind }): boolean => KINDS.indexOf(kind) < KINDS.indexOf('member')

/** The name of the access op that carries a statement. It tells code that cannot read statements what may follow. */
export function opOf(claim: Claim): RosterOp['op'] {
  if ('subject' in claim) return 'certify'
  return claim.kind === 'completion' ? 'complete' : 'remove'
}

function writeClaim(writer: ByteWriter, claim: Claim): void {
  if ('subject' in claim) writer.binary(claim.subject)
  if ('role' in claim) writer.byte(ROLES.indexOf(claim.role))
  if ('expires' in claim) writer.varint(claim.expires)
  if ('removal' in claim) writer.binary(claim.removal)
  if ('targets' in claim)
    for (const ids of [claim.targets, claim.listed]) writer.list([...ids], (id) => writer.binary(id))
}

function readRole(reader: ByteReader): GrantableRole {
  const role = ROLES[reader.bounded('a role', ROLES.length - 1)]
  if (role === 'owner') throw malformed('no certificate makes an owner')
  return role
}

function readClaim(reader: ByteReader, kind: Kind): Claim {
  const ids = (): Set<Hash> => new Set(reader.list('ids', ACCOUNTS.idsPerList, () => readHash(reader)))
  if (kind === 'completion') return { kind, removal: readHash(reader) }
  if (kind === 'device removal' || kind === 'member removal') return { kind, targets: ids(), listed: ids() }
  const subject = readPublicKey(reader)
  if (kind === 'device') return { kind, subject }
  if (kind === 'link') return { kind, subject, expires: reader.varint() }
  const role = readRole(reader)
  return kind === 'member' ? { kind, subject, role } : { kind, subject, role, expires: reader.varint() }
}

/** Who must sign. A device signs its own certificate too, or anyone could claim its writes for another account. */
const signersOf = (statement: Claim & { issuer: PublicKey }): PublicKey[] =>
  statement.kind === 'device' ? [statement.issuer, statement.subject] : [statement.issuer]

const signedBytes = (body: Uint8Array, slot: number): Uint8Array =>
  tagged(slot === 0 ? 'statement' : 'device', toBinary(body))

/** Throws `MALFORMED`. It checks no signature. */
export function decodeStatement(bytes: Uint8Array): Statement {
  const reader = new ByteReader(bytes)
  const kind = KINDS[reader.bounded('the kind of a statement', KINDS.length - 1)]
  const [context, issuer] = [reader.binary(KEY_BYTES), readPublicKey(reader)]
  const [under] = reader.list('certificates', 1, () => readHash(reader))
  reader.skip(NONCE_BYTES)
  const statement = Object.assign(readClaim(reader, kind), { context, issuer, under, bytes, id: backend.sha256(bytes) })
  reader.skip(signersOf(statement).length * SIGNATURE_BYTES)
  reader.end()
  return statement
}

/** `signers` are the issuer, and for a device certificate then the device. */
export async function issue(
  runtime: Runtime,
  claim: Claim,
  { context, under }: Authority,
  ...signers: Signer[]
): Promise<Statement> {
  const writer = new ByteWriter(256).byte(KINDS.indexOf(claim.kind)).binary(context).binary(signers[0].publicKey)
  writer.list(under === undefined ? [] : [under], (id) => writer.binary(id)).bytes(runtime.randomBytes(NONCE_BYTES))
  writeClaim(writer, claim)
  const body = writer.copy()
  for (const [slot, signer] of signers.entries()) writer.bytes(await signer.sign(signedBytes(body, slot)))
  return decodeStatement(writer.copy())
}

/** One statement goes into many stores, and is checked once. */
const verified = new Map<Hash, undefined>()

export async function isSigned(statement: Statement): Promise<boolean> {
  if (verified.has(statement.id)) return true
  const { bytes } = statement
  const signers = signersOf(statement)
  const end = bytes.length - signers.length * SIGNATURE_BYTES
  const signatureAt = (slot: number): Uint8Array =>
    bytes.subarray(end + slot * SIGNATURE_BYTES).subarray(0, SIGNATURE_BYTES)
  const checks = signers.map((key, slot) =>
    backend.verify(key, signedBytes(bytes.subarray(0, end), slot), signatureAt(slot)),
  )
  if ((await Promise.all(checks)).includes(false)) return false
  setBounded(verified, statement.id, undefined, ACCOUNTS.verifiedStatements)
  return true
}
