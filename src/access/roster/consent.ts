// The owner's key of an account's or a workspace's log is a recovery phrase, and is not at hand to consent to hosting.
// So a device consents in its place, and proves its right by the certificates that lead to it from the owner.
import { backend } from '#crypto'
import { ACCOUNTS } from '../../base/account-limits.js'
import { FORMAT } from '../../base/limits.js'
import { ByteReader, ByteWriter } from '../../codec/bytes.js'
import { SIGNATURE_BYTES, type Signer } from '../../crypto/backend.js'
import { type AccessOrigin, Permissions } from '../permissions.js'
import { atLeast } from '../roles.js'
import { Roster, rosterOf } from './roster.js'
import { decodeStatement, isSigned } from './statement.js'
import { type Credential, isCredential, misplacementOf, pathTo, place } from './tree.js'

/** The owner, an admin and a member may each have a chain of devices. */
const MOST_CERTIFICATES = 4 * ACCOUNTS.chainLength

const mayConsent = (credential: Credential, { root }: Roster): boolean =>
  credential.statement.kind === 'device' && (root.scope.kind !== 'store' || atLeast(credential.role, 'write'))

/** Gives nothing if the signer has no right in this log. */
export async function deviceConsent(
  permissions: Permissions,
  signer: Signer,
  signed: Uint8Array,
): Promise<Uint8Array | undefined> {
  const roster = rosterOf({ permissions })
  const [credential] = roster.now.acting(signer.publicKey)
  if (!credential || !mayConsent(credential, roster)) return undefined
  const writer = new ByteWriter().bytes(await signer.sign(signed))
  return writer.list(pathTo(credential), ({ statement }) => writer.block(statement.bytes)).copy()
}

/** It cannot tell whether the device has been removed since, since that is in the log. */
export async function isDeviceConsent(manifest: AccessOrigin, bytes: Uint8Array, signed: Uint8Array): Promise<boolean> {
  try {
    const roster = new Roster(Permissions.of(manifest))
    const reader = new ByteReader(bytes)
    const signature = reader.bytes(SIGNATURE_BYTES)
    let last: Credential | undefined
    for (const block of reader.list('certificates', MOST_CERTIFICATES, () =>
      reader.block('one', FORMAT.payloadBytes),
    )) {
      const statement = decodeStatement(block)
      const placed = place(statement, last, statement.id, 0)
      if (misplacementOf(statement, last, roster.root) || !isCredential(placed) || !(await isSigned(statement)))
        return false
      last = placed
    }
    reader.end()
    return (
      last !== undefined &&
      mayConsent(last, roster) &&
      (await backend.verify(last.statement.subject, signed, signature))
    )
  } catch {
    return false
  }
}
