// Reads invites. `join-messages.ts` makes and redeems them.

import { PlaitError, tooNew } from '../../base/errors.js'
import { EARLY_WIRE, FORMAT } from '../../base/limits.js'
import type { Binary, ByteReader } from '../../codec/bytes.js'
import { type Hash, readHash } from '../../codec/cid.js'
import { BASE64_URL, decodeBase } from '../../codec/multibase.js'
import { decodeText } from '../../codec/utf8.js'
import { KEY_BYTES, type PublicKey, readPublicKey } from '../../crypto/backend.js'
import { readChecked } from '../../crypto/checksum.js'
import { INVITE_ID_BYTES } from '../ops.js'
import { type GrantableRole, ROLES } from '../roles.js'

const IN_TEXT = /plaitdb-invite-(\d+)-([\w-]+)/
export const MOST_URLS = 8

/** What an invite offers. The inviter derives the secret from these, so it stores nothing and none can be changed. */
export interface InviteClaims {
  readonly id: Binary
  readonly inviter: PublicKey
  readonly role: GrantableRole
  /** Milliseconds since 1970, by the inviter's clock. */
  readonly expires: number
}

export interface Invite extends InviteClaims {
  readonly log: Hash
  readonly name: string
  readonly secret: Uint8Array
  readonly urls: readonly string[]
}

export function readClaims(reader: ByteReader): InviteClaims {
  const [id, inviter] = [reader.binary(INVITE_ID_BYTES), readPublicKey(reader)]
  const role = ROLES[reader.bounded('a role', ROLES.length - 1)]
  if (role === 'owner') throw new Error('owners are not invited')
  return { id, inviter, role, expires: reader.varint() }
}

export function holdsInvite(text: unknown): boolean {
  return (
    (typeof text === 'string' || text instanceof URL) &&
    /plaitdb-(invite|device|workspace)-\d+-[\w-]{64}/.test(String(text))
  )
}

/** Takes the invite alone, or inside a link. No message shows it, since it is a secret. */
export function decodeInvite(text: unknown): Invite {
  const given = text instanceof URL ? text.href : text
  const fits = typeof given === 'string' && given.length <= 2 * EARLY_WIRE.inviteCharacters
  const [, version, body] = (fits && IN_TEXT.exec(given)) || []
  if (version !== undefined && version !== '1') throw tooNew('This invite')
  try {
    const reader = readChecked(decodeBase(body, BASE64_URL)) as ByteReader
    const invite = {
      log: readHash(reader),
      ...readClaims(reader),
      secret: reader.bytes(KEY_BYTES),
      name: decodeText(reader.block('a name', FORMAT.nameBytes)),
      urls: reader.list('peers', MOST_URLS, () => decodeText(reader.block('a URL', EARLY_WIRE.inviteCharacters))),
    }
    reader.end()
    return invite
  } catch {
    throw new PlaitError('INVALID_INVITE', 'This is not an invite, or part of it was changed or cut off')
  }
}
