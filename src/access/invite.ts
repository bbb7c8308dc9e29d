// An invite is a link with a secret. The new device proves that it holds the secret by a MAC that names its own key,
// so whoever carries the exchange can neither use it nor change it.
import { base64url } from 'multiformats/bases/base64'
import { PlaitError } from '../base/errors.js'
import { FORMAT, WIRE } from '../base/limits.js'
import { type Binary, ByteReader, ByteWriter, toBinary } from '../codec/bytes.js'
import { HASH_BYTES, type Hash } from '../codec/cid.js'
import { decodeText, encodeText } from '../codec/utf8.js'
import { KEY_BYTES, type PublicKey } from '../crypto/backend.js'
import { readChecked, withChecksum } from '../crypto/checksum.js'
import { authenticate, isSameSecret, tagged } from '../crypto/sealing.js'
import { INVITE_ID_BYTES } from './acts.js'
import { type GrantableRole, ROLES } from './roles.js'

const PREFIX = 'plaitdb-invite-1-'
const IN_TEXT = /plaitdb-invite-(\d+)-([\w-]+)/
export const MOST_ROUTES = 8
export const PLEA_NONCE_BYTES = 8

/** What an invite offers. The inviter derives the secret from these, so it stores nothing and none can be changed. */
export interface Terms {
  readonly id: Binary
  readonly inviter: PublicKey
  readonly role: GrantableRole
  /** Milliseconds since 1970, by the inviter's clock. */
  readonly expires: number
}

export interface Invite extends Terms {
  readonly log: Hash
  readonly name: string
  readonly secret: Uint8Array
  readonly routes: readonly string[]
}

/** A new device asks for its grant. The nonce makes each try a new signal. */
export interface Plea extends Terms {
  readonly joiner: PublicKey
  readonly nonce: Binary
}

const OUTCOMES = ['granted', 'expired', 'used', 'denied'] as const

/** The inviter's answer. `grant` is the entry that the new device waits for. */
export interface Reply {
  readonly plea: Plea
  readonly outcome: (typeof OUTCOMES)[number]
  readonly grant: Hash | undefined
}

/** The first byte of a signal. */
const PLEA = 1
const REPLY = 2

function writeTerms(writer: ByteWriter, { id, inviter, role, expires }: Terms): ByteWriter {
  return writer.binary(id).binary(inviter).byte(ROLES.indexOf(role)).varint(expires)
}

function readTerms(reader: ByteReader): Terms {
  const [id, inviter] = [reader.binary(INVITE_ID_BYTES), reader.binary(KEY_BYTES)]
  const role = ROLES[reader.bounded('a role', ROLES.length - 1)]
  if (role === 'owner') throw new Error('owners are not invited')
  return { id, inviter, role, expires: reader.varint() }
}

/** What the inviter derives the secret from. */
export function contextOf(log: Hash, terms: Terms): Binary {
  return toBinary(writeTerms(new ByteWriter().binary(log), terms).view())
}

export function encodeInvite(invite: Invite): string {
  const bytes = withChecksum(256, (writer) => {
    writeTerms(writer.binary(invite.log), invite).bytes(invite.secret).block(encodeText(invite.name))
    writer.list(invite.routes, (route) => writer.block(encodeText(route)))
  })
  const text = PREFIX + base64url.baseEncode(bytes)
  if (text.length <= WIRE.inviteCharacters) return text
  throw new PlaitError('TOO_LARGE', `An invite can be at most ${WIRE.inviteCharacters} characters. Give it fewer peers`)
}

/** Takes the invite alone, or inside a link. No message shows it, since it is a secret. */
export function holdsInvite(text: unknown): boolean {
  return (typeof text === 'string' || text instanceof URL) && /plaitdb-invite-\d+-[\w-]{64}/.test(String(text))
}

export function decodeInvite(text: unknown): Invite {
  const given = text instanceof URL ? text.href : text
  const fits = typeof given === 'string' && given.length <= 2 * WIRE.inviteCharacters
  const [, version, body] = (fits && IN_TEXT.exec(given)) || []
  if (version !== undefined && version !== '1') throw new PlaitError('UNSUPPORTED', 'This invite needs a newer PlaitDB')
  try {
    const reader = readChecked(base64url.baseDecode(body)) as ByteReader
    const invite = {
      log: reader.binary(HASH_BYTES),
      ...readTerms(reader),
      secret: reader.bytes(KEY_BYTES),
      name: decodeText(reader.block('a name', FORMAT.nameBytes)),
      routes: reader.list('peers', MOST_ROUTES, () => decodeText(reader.block('a URL', WIRE.inviteCharacters))),
    }
    reader.end()
    return invite
  } catch {
    throw new PlaitError('INVALID_INVITE', 'This is not an invite, or part of it was changed or cut off')
  }
}

function macOf(secret: Uint8Array, log: Hash, body: Uint8Array): Uint8Array {
  return authenticate(secret, tagged('join', log + toBinary(body)))
}

function signal(
  kind: number,
  log: Hash,
  secret: Uint8Array,
  plea: Plea,
  more?: (writer: ByteWriter) => void,
): Uint8Array {
  const writer = writeTerms(new ByteWriter(192).byte(kind), plea).binary(plea.joiner).binary(plea.nonce)
  more?.(writer)
  return writer.bytes(macOf(secret, log, writer.view())).view()
}

export function encodePlea(log: Hash, secret: Uint8Array, plea: Plea): Uint8Array {
  return signal(PLEA, log, secret, plea)
}

export function encodeReply(log: Hash, secret: Uint8Array, { plea, outcome, grant = '' }: Reply): Uint8Array {
  return signal(REPLY, log, secret, plea, (writer) => writer.byte(OUTCOMES.indexOf(outcome)).binary(grant))
}

/** Gives nothing unless the signal is part of an invite's exchange, and made with the secret that `secretOf` knows. */
export function decodeSignal(
  log: Hash,
  bytes: Uint8Array,
  secretOf: (terms: Terms) => Uint8Array | undefined,
): Plea | Reply | undefined {
  if (bytes[0] !== PLEA && bytes[0] !== REPLY) return undefined
  try {
    const reader = new ByteReader(bytes.subarray(1))
    const plea = { ...readTerms(reader), joiner: reader.binary(KEY_BYTES), nonce: reader.binary(PLEA_NONCE_BYTES) }
    const outcome = bytes[0] === REPLY ? OUTCOMES[reader.bounded('an outcome', OUTCOMES.length - 1)] : undefined
    const grant = outcome === 'granted' ? reader.binary(HASH_BYTES) : undefined
    const secret = secretOf(plea)
    const body = bytes.subarray(0, 1 + reader.offset)
    if (!secret || !isSameSecret(reader.rest(), macOf(secret, log, body))) return undefined
    return outcome ? { plea, outcome, grant } : plea
  } catch {
    return undefined
  }
}
