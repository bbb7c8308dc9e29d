// Access ops, the payloads of access entries. They are strict DAG-CBOR: only what `encodeAccessOp` writes is accepted.
import { malformed } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'
import { type Binary, equalBytes, fromBinary, toBinary } from '../codec/bytes.js'
import { HASH_BYTES, type Hash, toHash } from '../codec/cid.js'
import { CidLink, decodeDag, encodeDag, linkTo } from '../codec/dag-cbor.js'
import { KEY_BYTES, type PublicKey, toPublicKey } from '../crypto/backend.js'
import { SEAL_BYTES } from '../crypto/encryption/key-derivation.js'
import { isAffordable, KDF, type KdfParams, SALT_BYTES } from '../crypto/encryption/password-params.js'
import { ANYONE } from './access-list.js'
import { type GrantableRole, isGrantable, managerOf, type Role } from './roles.js'

export const INVITE_ID_BYTES = 16

/** A public key, or `ANYONE`. */
export type Subject = PublicKey

export interface Grant {
  readonly op: 'grant'
  readonly role: GrantableRole
  readonly subject: Subject
  /** The invite that this grant uses up. */
  readonly invite?: Binary
  /** Set if the subject is derived from a password. */
  readonly password?: KdfParams
}

export interface Revocation {
  readonly op: 'revoke'
  readonly role: GrantableRole
  readonly subject: Subject
  /** The revocation does not void these entries or their ancestors. They are among its parents, in ascending order. */
  readonly keep: readonly Hash[]
}

export interface Undo {
  readonly op: 'undo'
  readonly target: Hash
}

/** Hands keys to members. Each box holds all of the keys, encrypted for one member. */
export interface Wrapping {
  readonly op: 'keys'
  readonly keys: readonly Hash[]
  readonly ephemeral: Uint8Array
  readonly boxes: ReadonlyMap<PublicKey, Uint8Array>
  /** Set for the keys of a workspace's stores that are limited to these accounts. */
  readonly accounts?: readonly PublicKey[]
}

const ROSTER_OPS = ['certify', 'remove', 'complete', 'cutoff'] as const

/** Holds a statement, or for a cutoff the id of a removal. Only the code in roster/ reads those. */
export interface RosterOp {
  readonly op: (typeof ROSTER_OPS)[number]
  readonly body: Uint8Array
}

/** A checkpoint, a part of one, or a ruling on one. Only the code in log/checkpoints/ reads its terms. */
export interface CheckpointOp {
  readonly op: 'checkpoint'
  readonly terms: Uint8Array
}

export type AccessOp = Grant | Revocation | Undo | Wrapping | RosterOp | CheckpointOp

export const isRosterOp = (accessOp: AccessOp): accessOp is RosterOp => 'body' in accessOp

/** Whether an op may make entries void. */
export const takesRights = ({ op }: AccessOp): boolean => !['grant', 'certify', 'keys', 'checkpoint'].includes(op)

/** The lowest role that may write an entry with this access op. For a data entry, pass `undefined`. */
export function roleNeededFor(accessOp: Exclude<AccessOp, RosterOp> | undefined): Role {
  if (!accessOp || accessOp.op === 'keys') return 'write'
  if (accessOp.op === 'checkpoint') return 'admin'
  return accessOp.op === 'undo' ? 'owner' : managerOf(accessOp.role)
}

export function boxBytes(keys: number): number {
  return keys * KEY_BYTES + SEAL_BYTES
}

function fieldsOf(accessOp: AccessOp): object {
  if (isRosterOp(accessOp) || accessOp.op === 'checkpoint') return accessOp
  if (accessOp.op === 'undo') return { target: linkTo(accessOp.target) }
  if (accessOp.op === 'keys') {
    const boxes = Array.from(accessOp.boxes, ([to, box]) => [fromBinary(to), box])
    const { keys, ephemeral, accounts } = accessOp
    return { keys: keys.map(fromBinary), ephemeral, boxes, ...(accounts && { accounts: accounts.map(fromBinary) }) }
  }
  const common = { role: accessOp.role, id: accessOp.subject === ANYONE ? ANYONE : fromBinary(accessOp.subject) }
  if (accessOp.op === 'revoke') return { ...common, keep: accessOp.keep.map(linkTo) }
  return {
    ...common,
    ...(accessOp.invite && { invite: fromBinary(accessOp.invite) }),
    ...(accessOp.password && {
      password: { kdf: KDF, salt: accessOp.password.salt, iterations: accessOp.password.iterations },
    }),
  }
}

export function encodeAccessOp(accessOp: AccessOp): Uint8Array {
  return encodeDag({ op: accessOp.op, ...fieldsOf(accessOp) })
}

type Fields = Record<string, unknown>

function expect(holds: unknown): asserts holds {
  if (!holds) throw malformed('a field is missing or of the wrong form')
}

function bytes(value: unknown, length?: number): Uint8Array {
  expect(value instanceof Uint8Array && value.length === (length ?? value.length))
  return value
}

function link(value: unknown): Hash {
  expect(value instanceof CidLink)
  return value.hash
}

function list<Item>(value: unknown, limit: number, read: (item: unknown) => Item): Item[] {
  expect(Array.isArray(value) && value.length <= limit)
  return value.map(read)
}

function readPassword({ salt, iterations }: Fields): KdfParams {
  expect(isAffordable(iterations))
  return { salt: bytes(salt, SALT_BYTES), iterations }
}

function readWrapping(raw: Fields): Wrapping {
  const keys = list(raw.keys, FORMAT.keysPerEntry, (key) => toHash(bytes(key, HASH_BYTES)))
  const boxes = list(raw.boxes, Infinity, (pair) => {
    const [to, box] = pair as unknown[]
    return [toPublicKey(bytes(to, KEY_BYTES)), bytes(box, boxBytes(keys.length))] as const
  })
  expect(keys.length > 0 && boxes.length > 0)
  const accounts = raw.accounts ? list(raw.accounts, Infinity, (key) => toPublicKey(bytes(key, KEY_BYTES))) : undefined
  return { op: 'keys', keys, ephemeral: bytes(raw.ephemeral, KEY_BYTES), boxes: new Map(boxes), accounts }
}

function readAccessOp(raw: Fields): AccessOp {
  const { op, role, id, invite, password } = raw
  if (op === 'undo') return { op, target: link(raw.target) }
  if (op === 'keys') return readWrapping(raw)
  if (op === 'checkpoint') return { op, terms: bytes(raw.terms) }
  for (const known of ROSTER_OPS) if (op === known) return { op: known, body: bytes(raw.body) }
  expect(isGrantable(role) && (op === 'grant' || op === 'revoke'))
  const subject = id === ANYONE && role === 'write' ? ANYONE : toPublicKey(bytes(id, KEY_BYTES))
  if (op === 'revoke') return { op, role, subject, keep: [...new Set(list(raw.keep, FORMAT.parents, link))].sort() }
  return {
    op,
    role,
    subject,
    invite: invite === undefined ? undefined : toBinary(bytes(invite, INVITE_ID_BYTES)),
    password: password === undefined ? undefined : readPassword(password as Fields),
  }
}

/** For the payload of an entry that has been validated. The result does not share its memory. */
export const decodeValidAccessOp = (payload: Uint8Array): AccessOp =>
  readAccessOp(decodeDag(new Uint8Array(payload)) as Fields)

/** Gives nothing for a payload that is not exactly the encoding of an access op. */
export function decodeAccessOp(payload: Uint8Array): AccessOp | undefined {
  try {
    const accessOp = readAccessOp(decodeDag(payload) as Fields)
    return equalBytes(encodeAccessOp(accessOp), payload) ? accessOp : undefined
  } catch {
    return undefined
  }
}
