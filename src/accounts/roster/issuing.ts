import { encodeAccessOp } from '../../access/ops.js'
import type { PermissionChange } from '../../access/permissions.js'
import { rosterOf } from '../../access/roster/roster.js'
import { mayCarryOut } from '../../access/roster/standing.js'
import { type Claim, issue, type RemovalKind } from '../../access/roster/statement.js'
import {
  authorityOf,
  type Credential,
  isCredential,
  isKind,
  isRemoval,
  type Removal,
} from '../../access/roster/tree.js'
import { ACCOUNTS } from '../../base/account-limits.js'
import { chunks } from '../../base/containers/maps-and-lists.js'
import { PlaitError } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import { fromBinary } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import type { Signer } from '../../crypto/backend.js'
import type { Batch } from '../../log/batch.js'
import { ACCESS } from '../../log/format/entry.js'
import type { Log } from '../../log/log.js'
import { ACCESS_OP_WEIGHT } from '../../stores/members/membership.js'
import { type Chain, chainOf } from './copying.js'

/** A key, with the credential that it issues under in a log. The owner's key has none. */
export interface Issuer {
  readonly log: Log
  readonly signer: Signer
  readonly credential: Credential | undefined
}

/** Gives nothing if the key is no device with a right in the log. */
export function deviceIssuer(log: Log, signer: Signer): (Issuer & { credential: Credential }) | undefined {
  const [credential] = rosterOf(log).now.acting(signer.publicKey)
  return credential?.statement.kind === 'device' ? { log, signer, credential } : undefined
}

/** Signs a statement, and gives the chain that ends in it. A device certificate needs the device's key as `consenting`. */
export async function signed(runtime: Runtime, issuer: Issuer, claim: Claim, ...consenting: Signer[]): Promise<Chain> {
  const { log, signer, credential } = issuer
  const authority = authorityOf(claim.kind, signer.publicKey, credential, rosterOf(log).root)
  return [...chainOf(credential), await issue(runtime, claim, authority, signer, ...consenting)]
}

/** Throws unless a statement that this device has just issued and copied stands. `copy` leaves a void one out. */
export function checkStands(log: Log, chain: Chain): void {
  const { index, now } = rosterOf(log)
  if (!index.placesOf(chain[chain.length - 1].id).some((placed) => now.stands(placed)))
    throw new PlaitError('ACCESS_DENIED', 'This device lost its right during the change, which was not made')
}

/** What a removal must list so that it voids nothing that stands in a log. */
function listedIn(log: Log, targets: ReadonlySet<Hash>): Hash[] {
  const roster = rosterOf(log)
  const isTarget = ({ statement }: Credential): boolean => targets.has(statement.id)
  const leavers = [...targets]
    .flatMap((id) => roster.index.placesOf(id))
    .filter((held) => isKind(held, 'device', 'member'))
  const isListed = (placed: (typeof roster.standing)[number]): boolean =>
    placed.parent?.dependencies.some(isTarget) ||
    (isRemoval(placed) && leavers.some((held) => mayCarryOut(held, placed)))
  return roster.standing.filter(isListed).map(({ statement }) => statement.id)
}

/** Signs the removal of some certificates, which keeps all that stands in `seen`. A long list takes several. */
export function signedRemovals(
  runtime: Runtime,
  issuer: Issuer,
  kind: RemovalKind,
  ended: readonly Credential[],
  seen: readonly Log[],
): Promise<Chain[]> {
  const claims = chunks([...new Set(ended.map(({ statement }) => statement.id))], ACCOUNTS.idsPerList).flatMap(
    (ids) => {
      const targets = new Set(ids)
      const listed = [...new Set(seen.flatMap((log) => listedIn(log, targets)))]
      const parts = listed.length > 0 ? chunks(listed, ACCOUNTS.idsPerList) : [[]]
      return parts.map((part): Claim => ({ kind, targets, listed: new Set(part) }))
    },
  )
  return Promise.all(claims.map((claim) => signed(runtime, issuer, claim)))
}

/** The credentials that a removal which stands ends in a log. */
export function endedBy(log: Log, { statement }: Removal): Credential[] {
  const { index, now } = rosterOf(log)
  return [...statement.targets]
    .flatMap((id) => index.placesOf(id))
    .filter(isCredential)
    .filter((held) => now.removalsOf(held).some((removal) => removal.statement.id === statement.id))
}

/** The removals that stand in a log, each once. */
export function removalsIn(log: Log): Removal[] {
  const removals = rosterOf(log).standing.filter(isRemoval)
  return [...new Map(removals.map((removal) => [removal.statement.id, removal])).values()]
}

/** Keeps all that the log holds now. It does nothing if this key has done so before, or the removal does not stand here. */
export async function writeCutoff(log: Log, removalId: Hash, signer: Signer): Promise<void> {
  const compose = (batch: Batch): void => {
    const { index, now } = rosterOf(batch)
    const removal = index.placesOf(removalId).find((placed) => now.stands(placed))
    if (!removal || now.cutoffsOf(removalId).some(({ writer }) => writer === signer.publicKey)) return
    const [writer] = now.acting(signer.publicKey)
    if (!writer || !isKind(writer, 'device') || !mayCarryOut(writer, removal as Removal))
      throw new PlaitError('ACCESS_DENIED', 'This device lost its right while it was carrying out a removal')
    const payload = encodeAccessOp({ op: 'cutoff', body: fromBinary(removalId) })
    const heads = batch.headsFor(signer, batch.permissions.find(removal.hash) as PermissionChange)
    do heads.unshift(batch.addEntry(ACCESS, payload, heads.splice(0, FORMAT.parents), signer).hash)
    while (heads.length > 1)
  }
  await log.append({ weight: ACCESS_OP_WEIGHT, compose })
}
