import { takesRights } from '../../access/ops.js'
import { type AccessEntry, isPermissionChange, type PermissionChange, Permissions } from '../../access/permissions.js'
import { clipped, type Range, rangeAt, sameRanges, without } from '../../base/containers/ranges.js'
import { onDemand } from '../../base/on-demand.js'
import type { Resolved } from '../checkpoints/resolve.js'
import { ACCESS } from '../format/entry.js'
import type { LogStore } from '../log-store.js'
import type { LogRecord } from '../record.js'
import { loadCheckpoints } from './load-checkpoints.js'
import { loadRoster } from './load-roster.js'
import { reachableVoidIn } from './void-ranges.js'
import type { VoidScanResult } from './void-scan.js'

export const loadVoidScan = onDemand('revocations', () => import('./void-scan.js'))

/** What some new records do to a log, besides making it longer. */
export interface AccessEffects {
  readonly access: readonly AccessEntry[]
  /** The result of the void scan. Unset if no scan was needed: the new entries all count and change no others. */
  readonly scanned: VoidScanResult | undefined
  /** The entries that became void, or arrived so. */
  readonly voided: readonly Range[]
  /** A stored entry became void, or ceased to be. */
  readonly voidSetChanged: boolean
  /** A new entry builds on an unreachable one that a peer may lack, so channels must reconcile again. */
  readonly needsResync: boolean
  /** A stored void entry has come to lie beneath one that counts. */
  readonly reachableVoid: boolean
  /** Set if the log has checkpoints, and a permission change has come. */
  readonly resolved?: Resolved | undefined
}

export const NO_ACCESS_EFFECTS: AccessEffects = {
  access: [],
  scanned: undefined,
  voided: [],
  voidSetChanged: false,
  needsResync: false,
  reachableVoid: false,
}

export function hasAccessEffects(accessEffects: AccessEffects): boolean {
  return accessEffects !== NO_ACCESS_EFFECTS
}

/** Whether every entry of a new record counts. A stored revocation cannot keep a new entry, so no scan is needed. */
function allCount(permissions: Permissions, record: LogRecord): boolean {
  return record.entries.every(({ hash, kind, writer, parents }, index, entries) => {
    const previous = entries[index - 1]
    // A data entry that only continues its writer's chain has the same access clock.
    if (
      kind !== ACCESS &&
      previous?.kind === kind &&
      previous.writer === writer &&
      parents.length === 1 &&
      parents[0] === previous.hash
    )
      return true
    const change = kind === ACCESS ? permissions.find(hash) : undefined
    return permissions.counts({ writer, accessClock: record.accessClockAt(record.start + index) }, change)
  })
}

/**
 * Whether a new permission change may put an older one in force or out of it, which calls for a scan of the whole log.
 * Any undo may. So may an owner's revocation of an admin who has made permission changes.
 */
function changesEarlierOnes({ accessOp, writer }: PermissionChange, before: Permissions, after: Permissions): boolean {
  if (accessOp.op !== 'revoke') return accessOp.op === 'undo'
  if (!after.isOwner(writer)) return false
  return before.permissionChanges.some(
    (old) => old.writer === accessOp.subject && before.inForce(old) !== after.inForce(old),
  )
}

/**
 * Works out the effects of records that are about to be appended, and changes nothing. It runs the void scan only if
 * they hold a permission change in force that takes rights, may hold a void entry, or build on an unreachable one, or if a
 * checkpoint changes which entries count.
 */
export async function computeAccessEffects(logStore: LogStore, added: readonly LogRecord[]): Promise<AccessEffects> {
  const { permissions: before, voidRanges: old, end, checkpoints } = logStore.state
  const access = added.flatMap((record) => record.accessEntries())
  const permissionChanges = access.filter(isPermissionChange)
  const permissions = permissionChanges.length > 0 ? before.draft() : before
  for (const change of permissionChanges) permissions.add(change)
  if (permissions.hasRoster && !Permissions.Roster) await loadRoster()
  const resolves = permissionChanges.some(({ accessOp }) => checkpoints || accessOp.op === 'checkpoint')
  const resolved = resolves ? await (await loadCheckpoints()).resolve(logStore, added, permissions) : undefined
  const taking = permissionChanges.filter((change) => takesRights(change.accessOp) && permissions.inForce(change))
  const isOrdinary = (record: LogRecord): boolean =>
    !record.outside.some((position) => rangeAt(old.unreachable, position)) && allCount(permissions, record)
  if (!permissions.canVoid || (taking.length === 0 && !resolved?.needsScan && added.every(isOrdinary))) {
    return access.length > 0 ? { ...NO_ACCESS_EFFECTS, access, resolved } : NO_ACCESS_EFFECTS
  }
  const cutoffs = taking.length > 0 && permissions.roster ? permissions.roster.newCutoffs(before) : []
  const { scanForVoid } = await loadVoidScan()
  const scanned = await scanForVoid(logStore, {
    permissions,
    added,
    revocations: [...taking.filter(({ accessOp }) => accessOp.op === 'revoke'), ...(cutoffs ?? [])],
    final: (resolved?.checkpoints ?? checkpoints)?.final ?? [],
    whole: resolved?.needsScan || !cutoffs || taking.some((change) => changesEarlierOnes(change, before, permissions)),
  })
  const { voidRanges } = scanned
  // Equal heads do not imply equal entries. Some unreachable entries are sent only for the signature that they carry,
  // and a peer that got another signature never stored them. If a new entry builds on one, that peer needs it now.
  const isBuiltOn = (position: number): boolean =>
    !!rangeAt(old.unreachable, position) && !rangeAt(voidRanges.withheld, position)
  return {
    access,
    resolved,
    scanned,
    voided: without(voidRanges.void, old.void),
    voidSetChanged: !sameRanges(clipped(voidRanges.void, 0, end), old.void),
    needsResync: added.some(({ outside }) => outside.some(isBuiltOn)),
    reachableVoid: !sameRanges(clipped(reachableVoidIn(voidRanges), 0, end), reachableVoidIn(old)),
  }
}
