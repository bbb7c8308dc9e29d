// Which statements a replica takes. They are outside the log, so a revocation cannot say which of them it keeps. Each
// replica therefore judges a statement by the permissions that it knows when the statement comes.
// 1. A writer's statement is taken, as `mayState` says.
// 2. A former writer's removal is never taken. So a revoked device cannot destroy files, and at worst a copy lingers.
// 3. A former writer's addition is taken only from a source that this side has chosen: a peer that it dialed, or a backup.
// 4. A device that may write signs such additions anew, so that a relay which lacks them will take them too.
import type { Permissions } from '../../access/permissions.js'
import { chunks } from '../../base/containers/maps-and-lists.js'
import { PlaitError } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import type { Hash } from '../../codec/cid.js'
import type { PublicKey, Signer } from '../../crypto/backend.js'
import { isListed } from './list-rows.js'
import {
  decodeStatement,
  hasValidSignature,
  mayState,
  rankOf,
  type Statement,
  signStatement,
  wasWriter,
} from './statement.js'
import type { StoredFiles } from './stored-files.js'

/** Takes the statements that are new and allowed, and gives all of them decoded. Throws if one of the former is forged. */
export async function admit(
  files: StoredFiles,
  permissions: Permissions,
  encoded: readonly Uint8Array[],
  isChosen: (id: Hash) => boolean,
): Promise<Statement[]> {
  const rows = await files.list.rows()
  const statements = encoded.map((bytes) => decodeStatement(files.store, bytes))
  const fresh = statements.filter((statement) => {
    const { id, signer, claim } = statement
    const listing = rows.get(id)?.listing
    if (rankOf(statement) <= (listing?.rank ?? -1)) return false
    if (mayState(permissions, signer, claim.kind)) return true
    return claim.kind === 'addition' && !listing && isChosen(id) && wasWriter(permissions, signer)
  })
  if (fresh.length === 0) return statements
  if ((await Promise.all(fresh.map((statement) => hasValidSignature(files.store, statement)))).includes(false))
    throw new PlaitError('BAD_SIGNATURE', 'the signature of a statement about a file is wrong')
  // A removal makes room, so it must get through a full quota.
  const counted = fresh.filter(({ id, claim }) => claim.kind === 'addition' || !isListed(rows.get(id)))
  const bytes = counted.reduce((total, statement) => total + statement.bytes.length + FILES.fileRowBytes, 0)
  let release: (() => void) | undefined
  try {
    release = bytes > 0 ? files.context.claim?.(bytes) : undefined
  } catch (error) {
    await files.take(fresh.filter((statement) => !counted.includes(statement)))
    throw error
  }
  await files.take(fresh).finally(release)
  return statements
}

/** See rule 4. */
export async function signAnew(files: StoredFiles, permissions: Permissions, signer: Signer): Promise<void> {
  const mayWrite = new Map<PublicKey, boolean>()
  const orphans = [...(await files.list.rows())].filter(([, row]) => {
    if (!row.listing || !isListed(row) || row.listing.rank === FILES.generations - 1) return false
    const writer = row.listing.signer
    if (!mayWrite.has(writer)) mayWrite.set(writer, permissions.holds(writer, 'write'))
    return !mayWrite.get(writer)
  })
  for (const batch of chunks(orphans, FILES.statementsAtOnce)) {
    const statements: Statement[] = []
    for (const [id] of batch) {
      const old = await files.list.statementOf(id)
      if (old?.claim.kind === 'addition')
        statements.push(await signStatement(files.store, signer, old.claim, old.generation + 1))
    }
    await files.take(statements)
  }
}
