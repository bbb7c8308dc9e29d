import { rankFor } from '../../access/ops.js'
import { type AccessEntry, isRuling, type Permissions, type Ruling } from '../../access/permissions.js'
import { clipped, type Range, rangeAt, sameRanges, without } from '../../base/containers/ranges.js'
import { ACCESS } from '../format/entry.js'
import type { Archive } from '../log-store.js'
import type { LogRecord } from '../record.js'
import { buriedIn } from './void-ranges.js'
import { type Reviewed, review } from './void-scan.js'

/** What some new records do to a log, besides making it longer. */
export interface Judgement {
  readonly access: readonly AccessEntry[]
  /** Unset if the records all count and change no verdict. */
  readonly reviewed: Reviewed | undefined
  /** The entries that became void, or arrived so. */
  readonly voided: readonly Range[]
  /** The verdict on a stored entry changed. */
  readonly overturned: boolean
  /** A new entry needs a stored one that a peer may have done without. */
  readonly released: boolean
  /** A stored void entry has come to lie beneath one that counts. */
  readonly buried: boolean
}

export const UNEVENTFUL: Judgement = {
  access: [],
  reviewed: undefined,
  voided: [],
  overturned: false,
  released: false,
  buried: false,
}

export function isEventful(judgement: Judgement): boolean {
  return judgement !== UNEVENTFUL
}

/** No stored revocation keeps a new entry, so this needs no walk. */
function allCount(permissions: Permissions, record: LogRecord): boolean {
  return record.entries.every(({ hash, kind, writer }, index) => {
    const role = rankFor(kind === ACCESS ? permissions.find(hash)?.act : undefined)
    return permissions.allows({ writer, role, horizon: record.horizonAt(record.start + index) })
  })
}

/** Whether a new ruling puts an old one in force, or out of it. */
function upsets({ act, writer }: Ruling, before: Permissions, after: Permissions): boolean {
  if (act.op !== 'revoke') return act.op === 'undo'
  if (!after.isOwner(writer)) return false
  return before.rulings.some((old) => old.writer === act.subject && before.inForce(old) !== after.inForce(old))
}

/** Judges records that are about to follow the archive's. It reads the log only for a revocation or a void entry. */
export async function judge(archive: Archive, added: readonly LogRecord[]): Promise<Judgement> {
  const { permissions: before, verdicts: old, end } = archive.state
  const access = added.flatMap((record) => record.accessEntries())
  const rulings = access.filter(isRuling)
  const permissions = rulings.length > 0 ? before.draft() : before
  for (const ruling of rulings) permissions.add(ruling)
  const taking = rulings.filter((ruling) => ruling.act.op !== 'grant' && permissions.inForce(ruling))
  const isOrdinary = (record: LogRecord): boolean =>
    !record.outside.some((position) => rangeAt(old.loose, position)) && allCount(permissions, record)
  if (!permissions.canVoid || (taking.length === 0 && added.every(isOrdinary))) {
    return access.length > 0 ? { ...UNEVENTFUL, access } : UNEVENTFUL
  }
  const reviewed = await review(archive, {
    permissions,
    added,
    revocations: taking.filter(({ act }) => act.op === 'revoke'),
    whole: taking.some((ruling) => upsets(ruling, before, permissions)),
  })
  const { verdicts } = reviewed
  // A peer with the same heads may lack even a loose entry that is sent, if it has another signature for those below.
  const isBuiltOn = (position: number): boolean =>
    !!rangeAt(old.loose, position) && !rangeAt(verdicts.withheld, position)
  return {
    access,
    reviewed,
    voided: without(verdicts.void, old.void),
    overturned: !sameRanges(clipped(verdicts.void, 0, end), old.void),
    released: added.some(({ outside }) => outside.some(isBuiltOn)),
    buried: !sameRanges(clipped(buriedIn(verdicts), 0, end), buriedIn(old)),
  }
}
