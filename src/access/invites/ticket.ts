// A ticket is an admin's signed statement that its bearer may use a Yjs store through a relay, for a while.
import { base64url } from 'multiformats/bases/base64'
import { backend } from '#crypto'
import { clampTime } from '../../base/runtime.js'
import { ByteReader, ByteWriter, concatBytes, toBinary } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import { KEY_BYTES, type PublicKey, readPublicKey, SIGNATURE_BYTES, type Signer } from '../../crypto/backend.js'
import { tagged } from '../../crypto/encryption/key-derivation.js'

const PREFIX = 'plaitdb-ticket-1-'
const ROLES = ['read', 'write'] as const
const TIME_BYTES = 6
const CLAIMS_BYTES = 1 + TIME_BYTES + KEY_BYTES

export type TicketRole = 'read' | 'write'

export interface Ticket {
  readonly log: Hash
  readonly role: TicketRole
  readonly expires: number
  readonly issuer: PublicKey
}

const signedOf = (log: Hash, claims: Uint8Array): Uint8Array => tagged('ticket', log.concat(toBinary(claims)))

export async function encodeTicket({ log, role, expires }: Omit<Ticket, 'issuer'>, signer: Signer): Promise<string> {
  const time = clampTime(Math.ceil(expires))
  const claims = new ByteWriter(CLAIMS_BYTES)
    .byte(ROLES.indexOf(role))
    .uint(time, TIME_BYTES)
    .binary(signer.publicKey)
    .view()
  return PREFIX + base64url.baseEncode(concatBytes([claims, await signer.sign(signedOf(log, claims))]))
}

/** Gives nothing unless it was signed for this log. Whether its issuer is an admin is for the caller to check. */
export async function readTicket(log: Hash, text: string): Promise<Ticket | undefined> {
  try {
    const bytes = base64url.baseDecode(text.slice(PREFIX.length))
    if (!text.startsWith(PREFIX) || bytes.length !== CLAIMS_BYTES + SIGNATURE_BYTES) return undefined
    const reader = new ByteReader(bytes)
    const role = ROLES[reader.bounded('a role', ROLES.length - 1)]
    const ticket = { log, role, expires: reader.uint(TIME_BYTES), issuer: readPublicKey(reader) }
    const isSigned = await backend.verify(ticket.issuer, signedOf(log, bytes.subarray(0, CLAIMS_BYTES)), reader.rest())
    return isSigned ? ticket : undefined
  } catch {
    return undefined
  }
}
