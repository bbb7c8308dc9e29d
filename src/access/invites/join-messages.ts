// An invite carries a secret. The new device proves that it holds the secret by a MAC that covers its own public key,
// so whoever carries the exchange can neither use it nor change it.
import { base64url } from 'multiformats/bases/base64'
import { PlaitError } from '../../base/errors.js'
import { SIGNAL } from '../../base/limits.js'
import { WIRE } from '../../base/sync-limits.js'
import { type Binary, ByteReader, ByteWriter, NO_BINARY, toBinary } from '../../codec/bytes.js'
import { type Hash, readHash } from '../../codec/cid.js'
import { encodeText } from '../../codec/utf8.js'
import { type PublicKey, readPublicKey } from '../../crypto/backend.js'
import { withChecksum } from '../../crypto/checksum.js'
import { authenticate, tagged } from '../../crypto/encryption/key-derivation.js'
import { isSameSecret } from '../../crypto/same-secret.js'
import { ROLES } from '../roles.js'
import { type Invite, type InviteClaims, readClaims } from './decode-invite.js'

const PREFIX = 'plaitdb-invite-1-'
export const JOIN_NONCE_BYTES = 8

/**
 * Prefixes of a join request's nonce. A request that starts with `ASKS` is answered with a nonce that starts with
 * `CONFIRMS`, and is granted only when the device sends that nonce back. Older versions send a wholly random nonce, and
 * are granted without this step.
 */
export const ASKS = 'ask' as Binary
export const CONFIRMS = 'yes' as Binary

/** A new device asks for its grant. The nonce makes each try a new signal. */
export interface JoinRequest extends InviteClaims {
  readonly joiner: PublicKey
  readonly nonce: Binary
}

const OUTCOMES = ['granted', 'expired', 'used', 'denied', 'confirm'] as const

/**
 * The inviter's answer. `grant` is the entry that the new device waits for. If the outcome is `confirm`, `joinRequest`
 * is the request that the device must send next.
 */
export interface JoinReply {
  readonly joinRequest: JoinRequest
  readonly outcome: (typeof OUTCOMES)[number]
  readonly grant: Hash | undefined
}

function writeClaims(writer: ByteWriter, { id, inviter, role, expires }: InviteClaims): ByteWriter {
  return writer.binary(id).binary(inviter).byte(ROLES.indexOf(role)).varint(expires)
}

/** What the inviter derives the secret from. */
export function contextOf(log: Hash, claims: InviteClaims): Binary {
  return toBinary(writeClaims(new ByteWriter().binary(log), claims).view())
}

export function encodeInvite(invite: Invite): string {
  const bytes = withChecksum(256, (writer) => {
    writeClaims(writer.binary(invite.log), invite).bytes(invite.secret).block(encodeText(invite.name))
    writer.list(invite.urls, (url) => writer.block(encodeText(url)))
  })
  const text = PREFIX + base64url.baseEncode(bytes)
  if (text.length <= WIRE.inviteCharacters) return text
  throw new PlaitError('TOO_LARGE', `An invite can be at most ${WIRE.inviteCharacters} characters. Give it fewer peers`)
}

function macOf(secret: Uint8Array, log: Hash, body: Uint8Array): Uint8Array {
  return authenticate(secret, tagged('join', log.concat(toBinary(body))))
}

function signal(
  kind: number,
  log: Hash,
  secret: Uint8Array,
  joinRequest: JoinRequest,
  more?: (writer: ByteWriter) => void,
): Uint8Array {
  const writer = writeClaims(new ByteWriter(192).byte(kind), joinRequest)
    .binary(joinRequest.joiner)
    .binary(joinRequest.nonce)
  more?.(writer)
  return writer.bytes(macOf(secret, log, writer.view())).view()
}

export function encodeJoinRequest(log: Hash, secret: Uint8Array, joinRequest: JoinRequest): Uint8Array {
  return signal(SIGNAL.joinRequest, log, secret, joinRequest)
}

export function encodeJoinReply(log: Hash, secret: Uint8Array, { joinRequest, outcome, grant }: JoinReply): Uint8Array {
  return signal(SIGNAL.joinReply, log, secret, joinRequest, (writer) =>
    writer.byte(OUTCOMES.indexOf(outcome)).binary(grant ?? NO_BINARY),
  )
}

/** Gives nothing unless the signal is part of an invite's exchange, and made with the secret that `secretOf` knows. */
export function decodeSignal(
  log: Hash,
  bytes: Uint8Array,
  secretOf: (claims: InviteClaims) => Uint8Array | undefined,
): JoinRequest | JoinReply | undefined {
  if (bytes[0] !== SIGNAL.joinRequest && bytes[0] !== SIGNAL.joinReply) return undefined
  try {
    const reader = new ByteReader(bytes.subarray(1))
    const joinRequest = {
      ...readClaims(reader),
      joiner: readPublicKey(reader),
      nonce: reader.binary(JOIN_NONCE_BYTES),
    }
    const outcome =
      bytes[0] === SIGNAL.joinReply ? OUTCOMES[reader.bounded('an outcome', OUTCOMES.length - 1)] : undefined
    const grant = outcome === 'granted' ? readHash(reader) : undefined
    const secret = secretOf(joinRequest)
    const body = bytes.subarray(0, 1 + reader.offset)
    if (!secret || !isSameSecret(reader.rest(), macOf(secret, log, body))) return undefined
    return outcome ? { joinRequest, outcome, grant } : joinRequest
  } catch {
    return undefined
  }
}
