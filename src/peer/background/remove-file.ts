import { describe, PlaitError } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import type { Hash } from '../../codec/cid.js'
import { type Claim, hashOfHeader, mayState, signStatement } from '../../log/files/statement.js'
import type { Replica } from '../../stores/replica.js'
import type { OpenFiles } from './open-files.js'

/** Signs a file's removal, by what this device lists of it, and frees its copy here. */
export async function removeListed({ stored, log }: OpenFiles, { membership }: Replica, id: Hash): Promise<void> {
  await stored.list.refresh()
  const known = await stored.list.statementOf(id)
  const header = known?.claim.kind === 'addition' ? known.claim.header : undefined
  // Peers no longer take a removal whose signer has been revoked, so that one is made again.
  if (known && !header && mayState(log.permissions, known.signer, known.claim.kind)) return
  const signer = await membership.writeAccess((batch) => membership.signerFor('write', batch.permissions))
  const isOwn = header?.author === signer.publicKey
  const claim: Claim =
    header && isOwn ? { kind: 'own removal', headerHash: hashOfHeader(header) } : { kind: 'removal', id }
  if (!mayState(log.permissions, signer.publicKey, claim.kind)) {
    const rule = "so only a file's author, and those who are named as writers, may remove it"
    throw new PlaitError('ACCESS_DENIED', `Anyone may write to ${describe(log.manifest.name)}, ${rule}`)
  }
  const generation = known && !header ? Math.min(known.generation + 1, FILES.generations - 1) : 0
  await stored.take([await signStatement(stored.store, signer, claim, generation)], 'unsent')
}
