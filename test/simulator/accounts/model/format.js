// The bytes of statements and scopes, from docs/format.md alone.
import { createHash, createPublicKey, verify } from 'node:crypto'
import { decode as decodeMap } from '@ipld/dag-cbor'
import { decode } from 'cborg'
import { bytes, tag } from '../../model/contents.js'
import { binary } from '../../model/log.js'

export const KINDS = ['device', 'link', 'device removal', 'member', 'invite', 'member removal', 'completion']
const ROLES = [undefined, 'admin', 'write', 'read']

export const hashOf = (data) => binary(createHash('sha256').update(data).digest())
export const hex = (text) => bytes(text).toString('hex')
export const isAboutAccount = ({ kind }) => KINDS.indexOf(kind) <= 2
export const isRemoval = ({ kind }) => kind.endsWith('removal')
export const opOf = (statement) =>
  isRemoval(statement) ? 'remove' : statement.kind === 'completion' ? 'complete' : 'certify'

/** The public key whose seed is 32 zero bytes. */
export const STATEMENT_WRITER = binary(
  Buffer.from('3b6a27bcceb6a42d62a3a8d02a6f0d73653215771de243a63ac048a18b59da29', 'hex'),
)

class Reader {
  at = 0

  constructor(data) {
    this.text = binary(data)
  }

  take(length) {
    if (this.at + length > this.text.length) throw new Error('The bytes end too early')
    this.at += length
    return this.text.slice(this.at - length, this.at)
  }

  byte() {
    return this.take(1).charCodeAt(0)
  }

  varint() {
    const byte = this.byte()
    return byte < 128 ? byte : byte - 128 + 128 * this.varint()
  }

  ids() {
    return Array.from({ length: this.varint() }, () => this.take(32))
  }
}

const varint = (number) =>
  number < 128
    ? String.fromCharCode(number)
    : String.fromCharCode(128 + (number % 128)) + varint(Math.floor(number / 128))

/** All of a statement that comes before its signatures. */
export function signedPartOf({
  kind,
  context,
  issuer,
  under,
  nonce,
  subject,
  role,
  expires,
  targets,
  listed,
  removal,
}) {
  const parts = [varint(KINDS.indexOf(kind)), context, issuer, under ? `\x01${under}` : '\0', nonce]
  if (kind === 'completion') parts.push(removal)
  else if (isRemoval({ kind })) parts.push(varint(targets.length), ...targets, varint(listed.length), ...listed)
  else parts.push(subject)
  if (kind === 'member' || kind === 'invite') parts.push(varint(ROLES.indexOf(role)))
  if (kind === 'link' || kind === 'invite') parts.push(varint(expires))
  return parts.join('')
}

function isSignedBy(key, purpose, signedPart, signature) {
  const jwk = { kty: 'OKP', crv: 'Ed25519', x: bytes(key).toString('base64url') }
  return verify(null, tag(purpose, signedPart), createPublicKey({ key: jwk, format: 'jwk' }), bytes(signature))
}

export function decodeStatement(body) {
  const reader = new Reader(body)
  const [kind, context, issuer] = [KINDS[reader.byte()], reader.take(32), reader.take(32)]
  const under = reader.byte() === 1 ? reader.take(32) : undefined
  const statement = { id: hashOf(body), body, kind, context, issuer, under, nonce: reader.take(8) }
  if (kind === 'completion') statement.removal = reader.take(32)
  else if (isRemoval(statement)) Object.assign(statement, { targets: reader.ids(), listed: reader.ids() })
  else statement.subject = reader.take(32)
  if (kind === 'member' || kind === 'invite') statement.role = ROLES[reader.byte()]
  if (kind === 'link' || kind === 'invite') statement.expires = reader.varint()
  const signedPart = reader.text.slice(0, reader.at)
  statement.isSigned = isSignedBy(issuer, 'statement', signedPart, reader.take(64))
  statement.hasConsent = kind !== 'device' || isSignedBy(statement.subject, 'device', signedPart, reader.take(64))
  return statement
}

/** What a manifest says of its log. `members` is empty unless a store is limited. */
export function decodeManifest(data) {
  const { name, type, access, scope } = decodeMap(data)
  const reader = new Reader(scope)
  const kind = ['account', 'workspace', 'store'][reader.byte()]
  const id = hashOf(data)
  const manifest = {
    id,
    bytes: data,
    kind,
    type,
    name: binary(name),
    owner: binary(access.owner[0]),
    workspace: id,
    members: [],
  }
  if (kind !== 'store') return manifest
  const [workspace, members, rules] = [reader.take(32), reader.ids(), reader.take(reader.varint())]
  return { ...manifest, workspace, members, rules: rules ? decode(Uint8Array.from(bytes(rules))) : [] }
}
