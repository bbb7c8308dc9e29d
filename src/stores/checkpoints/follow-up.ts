// The problem: an erasure prunes only what its writer holds. Its ids may also be in a late edit, in the carrier of another
// checkpoint, or in a payload that is back because some checkpoint has fallen. They are barred there, but still on every disk.
// So an admin's device looks through what is new since it last looked, and prunes what it finds with a follow-up.
import { extend, includes, type Range, rangeAt, union, without } from '../../base/containers/ranges.js'
import { LOCAL } from '../../base/limits.js'
import { hashToCid } from '../../codec/cid.js'
import { type Checkpoint, type Checkpoints, hashOf, only, unionOf } from '../../log/checkpoints/checkpoints.js'
import { termsOf } from '../../log/checkpoints/resolve.js'
import { DATA } from '../../log/format/entry.js'
import type { Log } from '../../log/log.js'
import { entriesIn } from '../../log/traversal.js'
import { drafting } from './draft.js'
import { eraseWithin } from './erase.js'
import type { CheckpointHost } from './host.js'

/** While the checkpoints `clearedFor` stand, no entry below `clearedTo` holds what they bar, apart from the `unread` ones. */
export interface Cleared {
  clearedFor: readonly Range[]
  clearedTo: number
  unread: readonly Range[]
}

const NOTHING_CLEARED: Cleared = { clearedFor: [], clearedTo: 0, unread: [] }

/** The entries below `end` that may hold barred data. */
async function suspectsIn(log: Log, checkpoints: Checkpoints, end: number, cleared: Cleared): Promise<Range[]> {
  const { clearedFor, clearedTo, unread } = includes(checkpoints.basis, cleared.clearedFor) ? cleared : NOTHING_CLEARED
  const isNew = ({ position }: Checkpoint): boolean => !rangeAt(clearedFor, position)
  const unchecked = union(
    [{ from: clearedTo, to: end }],
    unionOf(checkpoints.erasures.filter(isNew), (erasure) =>
      without([{ from: 0, to: end }], checkpoints.clearedBy(erasure)),
    ),
  )
  // An erasure in a carrier's past may not have stood when that was written. Only its writer's rank tells it from other entries.
  const { permissions } = log
  const mayHaveLapsed = permissions.permissionChanges.some(
    (change) => change.accessOp.op === 'undo' || 'target' in (termsOf(change) ?? {}),
  )
  const suspects: Range[] = []
  for await (const ref of entriesIn(log, unchecked, { maxBytes: LOCAL.stepBytes })) {
    const { entry, record, position } = ref
    const accessClock = record.accessClockAt(position)
    const mayBeCarrier =
      mayHaveLapsed && permissions.allows({ writer: entry.writer, role: 'admin', accessClock }, accessClock)
    if (entry.kind === DATA && (mayBeCarrier || checkpoints.barsIn(ref).length > 0))
      extend(suspects, position, position + 1)
  }
  return union(unread, suspects)
}

/** Writes a follow-up if one is needed, and gives what is cleared after it. */
export async function followUp(replica: CheckpointHost, cleared: Cleared): Promise<Cleared> {
  const { log } = replica
  if (!log.state.checkpoints?.erasures.length) return cleared
  return drafting(replica, {}, async (draft) => {
    const { checkpoints } = draft
    const { end } = log.state
    if (!checkpoints) return cleared
    const { hash } = await eraseWithin(draft, await suspectsIn(log, checkpoints, end, cleared))
    const own = log.state.checkpoints?.all.find((checkpoint) => hashToCid(hashOf(checkpoint)) === hash)
    return {
      clearedFor: union(checkpoints.basis, own ? only(own.position) : []),
      clearedTo: end,
      unread: union(draft.skipped),
    }
  })
}
