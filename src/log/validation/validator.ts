// What makes an entry valid. Every check reads the entry's own past, and never this device's clock or what else it
// holds, so every replica gives one verdict.

import { type Horizon, join, NO_HORIZON, nextOrdinal, widen } from '../../access/access-clock.js'
import { type Act, decodeAct, rankFor } from '../../access/ops.js'
import { type AccessEntry, isRuling, type Permissions } from '../../access/permissions.js'
import { flawOf } from '../../access/validate-op.js'
import { PlaitError } from '../../base/errors.js'
import { binaryToHex } from '../../codec/bytes.js'
import { type Hash, hashToCid } from '../../codec/cid.js'
import type { Place } from '../entry-index.js'
import { ACCESS, type Entry } from '../format/entry.js'
import type { Manifest } from '../format/manifest.js'

/** A valid entry, at the place that it would take. */
export interface Step extends Place {
  readonly entry: Entry
  readonly kept: Horizon
  /** Its writer may still write, by the rulings that came before it in this run or were known already. */
  readonly byMember: boolean
}

function invalid(entry: Entry, problem: string): PlaitError {
  return new PlaitError('INVALID_ENTRY', `entry ${hashToCid(entry.hash)} ${problem}`)
}

/** Checks a run of entries, parents first, and changes nothing. */
export class Examination {
  readonly steps: Step[] = []
  /** The rulings in the run, over those that were known. Unset if it has none. */
  draft: Permissions | undefined
  readonly #manifest: Manifest
  readonly #known: Permissions
  readonly #find: (hash: Hash) => Place | undefined
  readonly #earlier = new Map<Hash, Step>()

  constructor(manifest: Manifest, known: Permissions, find: (hash: Hash) => Place | undefined) {
    this.#manifest = manifest
    this.#known = known
    this.#find = find
  }

  add(entry: Entry, position: number): void {
    const { hash, writer, depth, time } = entry
    const permissions = this.draft ?? this.#known
    let horizon = this.#checkClocks(entry)
    const act = entry.kind === ACCESS ? this.#checkAct(entry, horizon) : undefined
    const previous = this.steps.at(-1)
    const isRepeat = !act && previous?.entry.kind === entry.kind && previous.entry.writer === writer
    if (!isRepeat || previous.horizon !== horizon) checkRank(permissions, entry, act, horizon)
    const byMember = isRepeat ? previous.byMember : !permissions.canVoid || permissions.holds(writer, 'write')
    let kept = NO_HORIZON
    if (act && act.op !== 'keys') {
      if (act.op === 'revoke') kept = act.keep.map((head) => this.#parent(entry, head).horizon).reduce(join, kept)
      horizon = widen(horizon, nextOrdinal(permissions.horizon))
      const ruling: AccessEntry = { hash, writer, time, position, horizon, kept, act }
      this.draft ??= permissions.draft()
      if (isRuling(ruling)) this.draft.add(ruling)
    }
    const step = { entry, position, depth, time, horizon, kept, byMember }
    this.steps.push(step)
    this.#earlier.set(hash, step)
  }

  #parent(entry: Entry, hash: Hash): Place {
    const parent = this.#earlier.get(hash) ?? this.#find(hash)
    if (parent) return parent
    throw new PlaitError('MISSING_PARENT', `entry ${hashToCid(entry.hash)} needs ${hashToCid(hash)}, which is not here`)
  }

  /** The order rule. Gives the rulings in the entry's past. */
  #checkClocks(entry: Entry): Horizon {
    let deepest = 0
    let horizon: Horizon | undefined
    for (const hash of entry.parents) {
      const parent = this.#parent(entry, hash)
      if (entry.time < parent.time) throw invalid(entry, 'is dated before one of its parents')
      deepest = Math.max(deepest, parent.depth)
      horizon = horizon ? join(horizon, parent.horizon) : parent.horizon
    }
    if (entry.depth !== deepest + 1) throw invalid(entry, `has depth ${entry.depth} instead of ${deepest + 1}`)
    return horizon ?? NO_HORIZON
  }

  #checkAct(entry: Entry, horizon: Horizon): Act {
    const act = decodeAct(entry.payload)
    if (!act) throw invalid(entry, 'has a malformed access payload')
    const permissions = this.draft ?? this.#known
    const isPrivate = this.#manifest.salt !== undefined
    const flaw = flawOf(act, { permissions, isPrivate, parents: entry.parents, horizon })
    if (flaw) throw invalid(entry, flaw)
    return act
  }
}

function checkRank(permissions: Permissions, { hash, writer }: Entry, act: Act | undefined, horizon: Horizon): void {
  const role = rankFor(act)
  if (permissions.allows({ writer, role, horizon }, horizon)) return
  const lack = role === 'write' ? 'may not write' : `is not an ${role}`
  throw new PlaitError('ACCESS_DENIED', `entry ${hashToCid(hash)} is by ${binaryToHex(writer)}, who ${lack}`)
}
