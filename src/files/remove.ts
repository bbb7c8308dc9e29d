import { hasCode } from '../base/errors.js'
import type { OpenFiles } from '../peer/background/open-files.js'
import { removeListed } from '../peer/background/remove-file.js'
import type { Replica } from '../stores/replica.js'
import { Download } from './download.js'
import { type CheckedRef, forged } from './reference.js'

export async function removeFile(files: OpenFiles, replica: Replica, { id, size }: CheckedRef): Promise<void> {
  const { stored, replicator } = files
  const { membership, replication } = replica
  membership.signerFor('write')
  await stored.list.refresh()
  // A peer can tell a forged reference from one that is only new here. Without one, the removal is made unseen.
  if (!(await stored.list.rowOf(id)).listing && replicator?.channels.some(({ peer }) => peer?.isKeeper)) {
    await new Download(files, replication, id, {}).open().catch(async (error: unknown) => {
      if (!hasCode(error, 'NOT_FOUND') || !(await stored.list.rowOf(id)).listing) throw error
    })
  }
  const { claim } = (await stored.list.statementOf(id)) ?? {}
  if (claim?.kind === 'addition' && claim.header.size !== size) throw forged('size')
  await removeListed(files, replica, id)
}
