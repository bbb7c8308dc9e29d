// A document's history: a replay of the edits that the tables hold under its id. The log is read only for their authors.
import { runMaybeAsync } from '../../base/async/maybe-async.js'
import { nextTurn } from '../../base/async/yielding.js'
import { rangeAt } from '../../base/containers/ranges.js'
import { DATABASE } from '../../base/limits.js'
import { checkKnownOptions, checkLimit } from '../../base/options/arguments.js'
import { type Binary, NO_BINARY } from '../../codec/bytes.js'
import { HASH_BYTES, type Hash } from '../../codec/cid.js'
import { Cursor } from '../../log/cursor.js'
import type { Log } from '../../log/log.js'
import { entryAt, missingEntry, writeInfoOf } from '../../stores/changes/reading.js'
import { CollectionRequest } from '../engine/collection-request.js'
import type { Binding } from '../engine/engine.js'
import { takeId } from '../engine/input.js'
import { OpError, valueAt } from '../merge/apply-op.js'
import { copy, isSame } from '../merge/compare.js'
import { type Edit, EMPTY_STATE, Replay } from '../merge/edit.js'
import { WHOLE } from '../merge/ops.js'
import { Version } from '../merge/version.js'
import { parsePath } from '../query/paths.js'
import { asRead, editsOf, withEdits } from './reading.js'
import type { Revision, RevisionOptions } from './types.js'

type Found = readonly [order: Binary, before: unknown, after: unknown, isPruned?: boolean]

/** How many of a document's edits, in log order, reach to the last that is compacted. The states between those are not true. */
async function compactedAmong(log: Log, edits: readonly Edit[]): Promise<number> {
  const { compacted = [] } = log.state.checkpoints ?? {}
  const metas = compacted.length > 0 ? await log.locate(edits.map(({ order }) => order.slice(-HASH_BYTES) as Hash)) : []
  return metas.findLastIndex((meta) => meta && rangeAt(compacted, meta.position)) + 1
}

async function withAuthors(log: Log, found: readonly Found[]): Promise<Revision<unknown>[]> {
  const metas = await log.locate(found.map(([order]) => order.slice(-HASH_BYTES) as Hash))
  const records = new Cursor(log)
  const revisions: Revision<unknown>[] = []
  for (const [at, [, before, after, isPruned]] of found.entries()) {
    const meta = metas[at]
    if (!meta) throw missingEntry(log)
    revisions.push({
      ...writeInfoOf(log, await entryAt(log, records, meta.position)),
      before: copy(before),
      after,
      ...(isPruned && { pruned: true }),
    })
    if (revisions.length % DATABASE.documentsPerStep === 0) await nextTurn()
  }
  return revisions
}

export async function revisionsOf(
  binding: Binding,
  given: unknown,
  options: RevisionOptions | undefined,
): Promise<Revision<unknown>[]> {
  const { engine, collectionRuntime } = binding
  const { field, limit } = checkKnownOptions('The options of history', options, ['field', 'limit'])
  const path = field === undefined ? WHOLE : parsePath(field)
  const most = checkLimit('limit', limit, Infinity)
  const id = takeId('id', given, collectionRuntime.primaryKey)
  engine.replica.checkOpen()
  const request = new CollectionRequest(binding, 'history', undefined, [])
  const { edits } = await withEdits(engine, async (tables) =>
    runMaybeAsync(editsOf(tables, collectionRuntime.name, id)),
  )
  const replay = new Replay(EMPTY_STATE)
  const found: Found[] = []
  const compacted = await compactedAmong(engine.replica.log, edits)
  let before: unknown
  for (const [at, edit] of edits.entries()) {
    replay.apply(edit)
    if (at + 1 < compacted) continue
    const { doc } = replay.state
    const value = valueAt(await asRead(request, doc && new Version(id, NO_BINARY, doc)), path)
    const after = value instanceof OpError ? undefined : value
    if (!isSame(before, after)) found.push([edit.order, before, after, at + 1 === compacted])
    if (found.length > 2 * most) found.splice(0, found.length - most)
    before = after
    if ((at + 1) % DATABASE.documentsPerStep === 0) await nextTurn()
  }
  return withAuthors(engine.replica.log, found.reverse().slice(0, most))
}
