// What makes an entry valid. Every check reads only the entry's own past, never this device's clock or its other
// entries, so all replicas agree. A valid entry may still be void: see void-scan.ts.

import { type AccessClock, EMPTY_ACCESS_CLOCK, join, nextOrdinal, withOrdinal } from '../../access/access-clock.js'
import { type AccessOp, decodeAccessOp, isRosterOp, type RosterOp, roleNeededFor } from '../../access/ops.js'
import { type PermissionChange, Permissions } from '../../access/permissions.js'
import { validationErrorOf } from '../../access/validate-op.js'
import { PlaitError } from '../../base/errors.js'
import { type Hash, hashToCid } from '../../codec/cid.js'
import { keyToId } from '../../crypto/backend.js'
import type { EntryMeta } from '../entry-index.js'
import { ACCESS, type Entry } from '../format/entry.js'
import type { Manifest } from '../format/manifest.js'

/** A valid entry, at the position that it would take. */
export interface ValidatedEntry extends EntryMeta {
  readonly entry: Entry
  /** For a revocation or a cutoff, the union of the access clocks of the entries that it keeps. Otherwise empty. */
  readonly kept: AccessClock
  /** Its writer may still write, going by all permission changes so far and not only those in the entry's past. */
  readonly byMember: boolean
}

function invalid(entry: Entry, problem: string): PlaitError {
  return new PlaitError('INVALID_ENTRY', `entry ${hashToCid(entry.hash)} ${problem}`)
}

/** Checks a list of entries, parents first, and changes nothing. */
export class EntryValidator {
  readonly validEntries: ValidatedEntry[] = []
  /** The known permissions plus the permission changes among the added entries. Unset if there are none. */
  draft: Permissions | undefined
  readonly #manifest: Manifest
  readonly #known: Permissions
  readonly #find: (hash: Hash) => EntryMeta | undefined
  /** The first of `validEntries`, by hash. It is filled only when a parent is not the entry before, so never in a chain. */
  readonly #earlier = new Map<Hash, ValidatedEntry>()

  constructor(manifest: Manifest, known: Permissions, find: (hash: Hash) => EntryMeta | undefined) {
    this.#manifest = manifest
    this.#known = known
    this.#find = find
  }

  add(entry: Entry, position: number): void {
    const { hash, writer, depth, time } = entry
    const permissions = this.draft ?? this.#known
    let accessClock = this.#checkClocks(entry)
    const accessOp = entry.kind === ACCESS ? this.#checkAccessOp(entry, accessClock) : undefined
    const previous = this.validEntries.at(-1)
    const isRepeat = !accessOp && previous?.entry.kind === entry.kind && previous.entry.writer === writer
    const byRoster = accessOp && isRosterOp(accessOp)
    if (!byRoster && (!isRepeat || previous.accessClock !== accessClock))
      checkWriterRole(permissions, entry, accessOp, accessClock)
    let byMember = isRepeat ? previous.byMember : !permissions.canVoid || permissions.admits(writer)
    let kept = EMPTY_ACCESS_CLOCK
    if (accessOp && accessOp.op !== 'keys') {
      if (accessOp.op === 'revoke')
        kept = accessOp.keep.map((head) => this.#parent(entry, head).accessClock).reduce(join, kept)
      accessClock = withOrdinal(accessClock, nextOrdinal(permissions.accessClock))
      if (accessOp.op === 'cutoff') kept = accessClock
      const change: PermissionChange = { hash, writer, time, position, accessClock, kept, accessOp }
      this.draft ??= permissions.draft()
      this.draft.add(change)
      // The writer of a statement's entry is nobody, and may be named in a grant like any key.
      if (byRoster && accessOp.op !== 'cutoff') byMember = !permissions.canVoid || this.draft.inForce(change)
    }
    this.validEntries.push({ entry, position, depth, time, accessClock, kept, byMember })
  }

  #parent(entry: Entry, hash: Hash): EntryMeta {
    const { validEntries } = this
    const previous = validEntries.at(-1)
    if (previous?.entry.hash === hash) return previous
    for (const validated of validEntries.slice(this.#earlier.size)) this.#earlier.set(validated.entry.hash, validated)
    const parent = this.#earlier.get(hash) ?? this.#find(hash)
    if (parent) return parent
    throw new PlaitError('MISSING_PARENT', `entry ${hashToCid(entry.hash)} needs ${hashToCid(hash)}, which is not here`)
  }

  /** Checks the entry's time and depth against its parents', and returns the union of their access clocks. */
  #checkClocks(entry: Entry): AccessClock {
    let deepest = 0
    let accessClock: AccessClock | undefined
    for (const hash of entry.parents) {
      const parent = this.#parent(entry, hash)
      if (entry.time < parent.time) throw invalid(entry, 'is dated before one of its parents')
      deepest = Math.max(deepest, parent.depth)
      accessClock = accessClock ? join(accessClock, parent.accessClock) : parent.accessClock
    }
    if (entry.depth !== deepest + 1) throw invalid(entry, `has depth ${entry.depth} instead of ${deepest + 1}`)
    return accessClock ?? EMPTY_ACCESS_CLOCK
  }

  #checkAccessOp(entry: Entry, accessClock: AccessClock): AccessOp {
    const accessOp = decodeAccessOp(entry.payload)
    if (!accessOp) throw invalid(entry, 'has a malformed access payload')
    const permissions = this.draft ?? this.#known
    const isPrivate = this.#manifest.salt !== undefined
    const byRoster = isRosterOp(accessOp)
    // The code has loaded if the entry can be a log's first statement. See `verifyPack`.
    const roster =
      permissions.roster ?? (byRoster && Permissions.Roster ? new Permissions.Roster(permissions) : undefined)
    const validationError =
      roster?.problemWith(entry, accessOp, accessClock) ??
      (byRoster
        ? !roster && 'has a malformed access payload'
        : validationErrorOf(accessOp, { permissions, isPrivate, parents: entry.parents, accessClock }))
    if (validationError) throw invalid(entry, validationError)
    return accessOp
  }
}

function checkWriterRole(
  permissions: Permissions,
  { hash, writer }: Entry,
  accessOp: Exclude<AccessOp, RosterOp> | undefined,
  accessClock: AccessClock,
): void {
  const role = roleNeededFor(accessOp)
  if (permissions.allows({ writer, role, accessClock }, accessClock)) return
  const lack = role === 'write' ? 'may not write' : `is not an ${role}`
  throw new PlaitError('ACCESS_DENIED', `entry ${hashToCid(hash)} is by ${keyToId(writer)}, who ${lack}`)
}
