import { describe, hasCode, PlaitError } from '../base/errors.js'
import { FILES } from '../base/file-limits.js'
import { type Claim, hashOfHeader, mayState, signStatement } from '../log/files/statement.js'
import type { OpenFiles } from '../peer/background/open-files.js'
import type { Replica } from '../stores/replica.js'
import { Download } from './download.js'
import { type CheckedRef, forged } from './reference.js'

export async function removeFile(files: OpenFiles, replica: Replica, { id, size }: CheckedRef): Promise<void> {
  const { stored, replicator, log } = files
  const { membership, replication } = replica
  membership.signerFor('write')
  await stored.list.refresh()
  // A peer can tell a forged reference from one that is only new here. Without one, the removal is made unseen.
  if (!(await stored.list.rowOf(id)).listing && replicator?.channels.some(({ peer }) => peer?.isKeeper)) {
    await new Download(files, replication, id, {}).open().catch(async (error: unknown) => {
      if (!hasCode(error, 'NOT_FOUND') || !(await stored.list.rowOf(id)).listing) throw error
    })
  }
  const known = await stored.list.statementOf(id)
  const header = known?.claim.kind === 'addition' ? known.claim.header : undefined
  if (header && header.size !== size) throw forged('size')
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
