// A file's label holds what its reference does, so that a store's files can be listed without their references. In a
// private store it is encrypted as an operation is.
import { hasCode, malformed } from '../base/errors.js'
import { FILES } from '../base/file-limits.js'
import { ByteReader, ByteWriter, NO_BYTES } from '../codec/bytes.js'
import { decodeText, encodeText } from '../codec/utf8.js'
import { KEY_BYTES, type Signer } from '../crypto/backend.js'
import type { FileHeader } from '../log/files/statement.js'
import { WHOLE } from '../log/format/chunking.js'
import type { Membership } from '../stores/members/membership.js'

export interface Label {
  name: string
  type: string
  /** Set in a private store. */
  key: Uint8Array | undefined
}

export function decodeLabel(bytes: Uint8Array, isPrivate: boolean): Label {
  const reader = new ByteReader(bytes)
  const name = decodeText(reader.block('a name', FILES.nameBytes))
  const type = decodeText(reader.block('a type', FILES.typeBytes))
  if (!/^[ -~]*$/.test(type)) throw malformed('a type is not printable ASCII')
  const key = isPrivate ? reader.bytes(KEY_BYTES) : undefined
  reader.end()
  return { name, type, key }
}

/** Throws unless this device may write. A private store gets a new key first, if a member has been revoked. */
export function sealLabel(membership: Membership, label: Label): Promise<{ signer: Signer; sealed: Uint8Array }> {
  const { name, type, key = NO_BYTES } = label
  const whole = new ByteWriter().byte(WHOLE).block(encodeText(name)).block(encodeText(type)).bytes(key).view()
  return membership.writeAccess((batch) => {
    const signer = membership.signerFor('write', batch.permissions)
    return { signer, sealed: (membership.keyring?.seal(batch, signer, whole) ?? whole).slice(1) }
  })
}

/** Gives nothing if this device lacks the store's key for it, or its author wrote nonsense. */
export function openLabel({ keyring }: Membership, { author, label }: FileHeader): Label | undefined {
  try {
    const plain = keyring ? keyring.open(author, label) : label
    return typeof plain === 'string' ? undefined : decodeLabel(plain, keyring !== undefined)
  } catch (error) {
    if (hasCode(error, 'MALFORMED')) return undefined
    throw error
  }
}
