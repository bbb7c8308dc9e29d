// Works out, within a commit, what its permission changes do to the log's checkpoints: it finds the entries that a new one
// names, decides which stand (rules 1 to 4 of docs/checkpoints.md), and so which stubs are missing.
import { hasSeen } from '../../access/access-clock.js'
import { ordinalOf, type PermissionChange, type Permissions } from '../../access/permissions.js'
import {
  extend,
  includes,
  intersection,
  type Range,
  rangeAt,
  sameRanges,
  union,
  without,
} from '../../base/containers/ranges.js'
import type { Hash } from '../../codec/cid.js'
import { metadataKey } from '../../storage/storage.js'
import { orderKey } from '../format/entry.js'
import type { LogStore } from '../log-store.js'
import type { LogRecord } from '../record.js'
import { withStubsOf } from '../state.js'
import { entriesIn } from '../traversal.js'
import { type Checkpoint, Checkpoints, hashOf, only, unionOf } from './checkpoints.js'
import { Graph } from './graph.js'
import { NameReader } from './names.js'
import { decodePlan, decodeTerms, type Plan, type Ruling, type Terms } from './terms.js'

export interface Resolved {
  readonly checkpoints: Checkpoints
  readonly savedCheckpoints: Uint8Array
  readonly missing: readonly Range[]
  /** Other checkpoints stand than before. */
  readonly isChanged: boolean
  /** A void entry has become final, or an entry is final no longer. */
  readonly needsScan: boolean
}

export function termsOf(change: PermissionChange | undefined): Terms | undefined {
  return change?.accessOp.op === 'checkpoint' ? decodeTerms(change.accessOp.terms) : undefined
}

function planOf(change: PermissionChange, permissions: Permissions): Plan | undefined {
  const terms = termsOf(change)
  if (terms?.kind !== 'checkpoint' || new Set(terms.parts).size < terms.parts.length) return undefined
  const pieces: Uint8Array[] = []
  for (const hash of terms.parts) {
    const earlier = permissions.find(hash)
    const part = earlier && hasSeen(change.accessClock, ordinalOf(earlier)) ? termsOf(earlier) : undefined
    if (part?.kind !== 'part') return undefined
    pieces.push(part.bytes)
  }
  return decodePlan([...pieces, terms.bytes])
}

/** Gives nothing for a checkpoint that can never stand. `accessEntries` are the positions of all those. */
async function locatePlan(
  graph: Graph,
  { position, accessClock }: PermissionChange,
  plan: Plan,
  earlier: readonly Checkpoint[],
  accessEntries: readonly Range[],
): Promise<Checkpoint | undefined> {
  const pasts = new Map(earlier.map((checkpoint) => [checkpoint.position, checkpoint.past]))
  const ancestorsOf = (starts: number[]): Promise<Range[]> => graph.ancestorsOf(starts, (start) => pasts.get(start))
  const past = await ancestorsOf([position])
  const covers = await graph.positionsOf(plan.covers)
  const reliesOn = await graph.positionsOf(plan.reliesOn)
  const [extra] = await graph.positionsOf(plan.extra ? [plan.extra] : [])
  const carriers = await graph.positionsOf(plan.remnants.map(({ carrier }) => carrier))
  if (![...covers, ...reliesOn, ...carriers, extra ?? position].every((named) => rangeAt(past, named))) return undefined
  const dataIn = (ranges: readonly Range[]): Range[] => without(ranges, accessEntries)
  const covered = await ancestorsOf(covers)
  let horizon = 0
  for (const head of covers) horizon = Math.max(horizon, (await graph.recordAt(head)).entryAt(head).time)
  const pruning = new NameReader(graph, past)
  const emptied = dataIn(await pruning.read(plan.emptied))
  const remnants: Checkpoint['remnants'][number][] = []
  for (const [at, { entries }] of plan.remnants.entries())
    remnants.push({ carrier: carriers[at], entries: dataIn(await pruning.read(entries)) })
  return {
    position,
    order: orderKey((await graph.recordAt(position)).entryAt(position)),
    accessClock,
    stands: false,
    isErasure: plan.kind === 'erasure',
    reliesOn: unionOf(reliesOn, only),
    past,
    covered,
    horizon,
    read: dataIn(without(covered, await new NameReader(graph, past).read(plan.skipped))),
    carriers: dataIn(await new NameReader(graph, past).read(plan.carriers)),
    pruned: union(
      emptied,
      unionOf(remnants, ({ entries }) => entries),
    ),
    extra,
    remnants,
  }
}

/** The cancellations and renewals that count, by the checkpoint in their past that they name. */
function rulingsIn(permissions: Permissions): Map<Hash, (Ruling & { change: PermissionChange })[]> {
  const rulings = new Map<Hash, (Ruling & { change: PermissionChange })[]>()
  for (const change of permissions.permissionChanges) {
    const terms = termsOf(change)
    const target = terms && 'target' in terms && permissions.find(terms.target)
    if (target && hasSeen(change.accessClock, ordinalOf(target)) && permissions.inForce(change))
      rulings.set(target.hash, [...(rulings.get(target.hash) ?? []), { ...terms, change }])
  }
  return rulings
}

/** Why a checkpoint does not stand. */
export type Fall = 'void' | 'cancelled' | 'unfounded'

/** The checkpoints that do not stand, by position. One that damage has taken out of the permissions stays as it was. */
export function fallenAmong(all: readonly Checkpoint[], permissions: Permissions): Map<number, Fall> {
  const rulings = rulingsIn(permissions)
  const fallen = new Map<number, Fall>()
  const standing: Range[] = []
  for (const checkpoint of all) {
    const { position } = checkpoint
    const change = permissions.find(hashOf(checkpoint))
    const own = rulings.get(hashOf(checkpoint)) ?? []
    const renewals = own.filter(({ kind }) => kind === 'renewal')
    const isOverruled = (cancellation: PermissionChange): boolean =>
      renewals.some((renewal) => hasSeen(renewal.change.accessClock, ordinalOf(cancellation)))
    if (change?.position !== position) {
      if (!checkpoint.stands) fallen.set(position, 'void')
    } else if (own.some((ruling) => ruling.kind === 'cancellation' && !isOverruled(ruling.change)))
      fallen.set(position, 'cancelled')
    else if (renewals.length === 0 && !permissions.inForce(change)) fallen.set(position, 'void')
    else if (!includes(standing, checkpoint.reliesOn)) fallen.set(position, 'unfounded')
    if (!fallen.has(position)) extend(standing, position, position + 1)
  }
  return fallen
}

async function withNew(
  logStore: LogStore,
  added: readonly LogRecord[],
  permissions: Permissions,
  known: readonly Checkpoint[],
  changes: readonly PermissionChange[],
): Promise<Checkpoints> {
  const graph = new Graph(logStore, added)
  const all = [...known]
  const access = [...logStore.state.access, ...added.flatMap((record) => record.accessEntries())]
  const accessEntries = unionOf(access, ({ position }) => only(position))
  for (const change of changes) {
    const plan = planOf(change, permissions)
    const checkpoint = plan && (await locatePlan(graph, change, plan, all, accessEntries))
    if (checkpoint) all.push(checkpoint)
  }
  all.sort((one, other) => one.position - other.position)
  const fallen = fallenAmong(all, permissions)
  return new Checkpoints(all.map((checkpoint) => ({ ...checkpoint, stands: !fallen.has(checkpoint.position) })))
}

/** `permissions` is a draft that has the permission changes of `added`, which are records about to be stored. */
export async function resolve(
  logStore: LogStore,
  added: readonly LogRecord[],
  permissions: Permissions,
): Promise<Resolved> {
  const { state, manifest } = logStore
  const before = state.checkpoints ?? new Checkpoints([])
  const checkpoints = await withNew(logStore, added, permissions, before.all, permissions.added)
  const uncovered: Range[] = []
  for await (const { entry, position } of entriesIn(logStore, without(before.pruned, checkpoints.pruned)))
    if (entry.stub) extend(uncovered, position, position + 1)
  // It is stored first, so that the log is pruned even if it is never opened again.
  if (!includes(before.basis, checkpoints.basis))
    await logStore.use((storage) => storage.create(metadataKey(manifest.cid, 'due'), Uint8Array.of(1)))
  return {
    checkpoints,
    savedCheckpoints: checkpoints.saved,
    missing: without(union(withStubsOf(state.missing, added), uncovered), checkpoints.pruned),
    isChanged: !sameRanges(before.basis, checkpoints.basis),
    needsScan:
      !includes(checkpoints.final, before.final) || intersection(state.voidRanges.void, checkpoints.final).length > 0,
  }
}

/**
 * For a scrub, whose state has every intact record. Losing a checkpoint must not bring erased documents back into view, so
 * those that were `known` and are now in quarantine stay until the damage is over.
 */
export async function resolveAnew(
  logStore: LogStore,
  known: Checkpoints | undefined,
): Promise<Pick<Resolved, 'missing' | 'savedCheckpoints'>> {
  const { state } = logStore
  const lost = known?.all.filter(({ position }) => state.isDamaged && state.isQuarantined(position)) ?? []
  const checkpoints = await withNew(logStore, [], state.permissions, lost, state.permissions.permissionChanges)
  return { savedCheckpoints: checkpoints.saved, missing: without(state.missing, checkpoints.pruned) }
}
