// Writes the undoing of an entry, which undo.ts works out for each of its documents.
import { type MaybeAsync, runMaybeAsync } from '../../base/async/maybe-async.js'
import { nextTurn } from '../../base/async/yielding.js'
import { rangeAt } from '../../base/containers/ranges.js'
import { describe, PlaitError } from '../../base/errors.js'
import { DATABASE } from '../../base/limits.js'
import { NO_BINARY } from '../../codec/bytes.js'
import { type Hash, hashToCid } from '../../codec/cid.js'
import { Cursor } from '../../log/cursor.js'
import { entryAt, operationAt } from '../../stores/changes/reading.js'
import { unlessSenseless } from '../../stores/operation.js'
import type { Replica } from '../../stores/replica.js'
import { type CollectionRuntime, EVERYTHING } from '../engine/collection-runtime.js'
import type { Engine } from '../engine/engine.js'
import { withEditor } from '../engine/writes.js'
import { type Changeset, readChangeset } from '../merge/changeset.js'
import type { Document, Id } from '../merge/compare.js'
import { type Op, WHOLE } from '../merge/ops.js'
import { Version } from '../merge/version.js'
import type { Tables } from '../view/tables.js'
import type { Editor } from '../write/editor.js'
import type { Scope } from '../write/scope.js'
import type { Change, WriteBatch } from '../write/write-batch.js'
import { editsOf, withEdits } from './reading.js'
import { opsToUndo, type Undo, undoOf } from './undo.js'

/** `version` is the stored document that the undoing was worked out for. */
type Plan = readonly [id: Id, version: Version | undefined, undo: Undo]

/** An upgrade with no assignments. It puts the revert among a document's edits. */
const NO_EFFECT: readonly Op[] = [['upgrade', WHOLE, 0, []]]

async function writeOf({ log, reader }: Replica, hash: Hash): Promise<[changeset: Changeset, order: string]> {
  const name = describe(hashToCid(hash))
  const [meta] = await log.locate([hash])
  if (!meta) throw log.damage ?? new PlaitError('NOT_FOUND', `This device has no write ${name} in this database`)
  if (log.state.isVoid(meta.position))
    throw new PlaitError('INVALID_ARGUMENT', `The write ${name} is void, so it has no effect to revert`)
  const { compacted = [], pruned = [], standing = [] } = log.state.checkpoints ?? {}
  // Working out what a write did takes the state before it, which is true only after all that is compacted.
  const isEarly = standing.some(({ isErasure, horizon }) => !isErasure && meta.time < horizon)
  if (isEarly || rangeAt(compacted, meta.position))
    throw new PlaitError('PRUNED', `The write ${name} is older than a compaction, so what it replaced is gone`)
  const operation = await operationAt(reader, await entryAt(log, new Cursor(log), meta.position))
  const changeset = unlessSenseless(operation, readChangeset)
  if (operation && changeset) return [changeset, operation.order]
  if (rangeAt(pruned, meta.position)) throw new PlaitError('PRUNED', `The write ${name} has been erased`)
  const hint = 'Give a hash from history() or changes(). For a change of access, use access.undo()'
  throw new PlaitError('INVALID_ARGUMENT', `The entry ${name} is not a write of documents. ${hint}`)
}

async function plansFor(tables: Tables, { steps }: Changeset, order: string): Promise<Map<string, Plan[]>> {
  const plans = new Map<string, Plan[]>()
  let count = 0
  for (const [collection, ids] of steps) {
    for (const id of ids) {
      const { edits, version } = await runMaybeAsync(editsOf(tables, collection, id))
      const undo = undoOf(edits, order)
      if (undo && !plans.get(collection)?.push([id, version, undo])) plans.set(collection, [[id, version, undo]])
      if (++count % DATABASE.documentsPerStep === 0) await nextTurn()
    }
  }
  return plans
}

function* changeFor(
  collectionRuntime: CollectionRuntime,
  batch: WriteBatch,
  editor: Editor,
  [id, version, undo]: Plan,
): MaybeAsync<Change | undefined> {
  const { codec, managed } = collectionRuntime
  const seen = (doc: Document): Document => codec.docOf(codec.read(new Version(id, NO_BINARY, doc)) as Version)
  const { withWrite, without } = undo
  // An edit that has arrived since the plan was made is kept, as any concurrent one is.
  const before = yield* batch.overlayOf(collectionRuntime).get(id)
  if (!without) return withWrite && before && { id, before, ops: [['delete', WHOLE]] }
  if (!withWrite) return before ? undefined : yield* editor.insert(seen(without), `The document ${describe(id)}`)
  if (!before || !version) return undefined
  const ops = opsToUndo(seen(version.doc), { ...undo, withWrite: seen(withWrite), without: seen(without) }, managed)
  return yield* editor.update(before, { opsFor: () => ops, opsOnInsert: () => [] }, EVERYTHING.matcher)
}

/** A drop makes this device forget the collection's options. Its documents must not come back under another key. */
function checkKey(engine: Engine, { name, exists, primaryKey }: CollectionRuntime): void {
  const logged = engine.collectionStateOf(name)?.effectiveDefinition.primaryKey ?? primaryKey
  if (exists || logged === primaryKey) return
  const message = `The primary key of the dropped collection ${describe(name)} was ${describe(logged)}`
  throw new PlaitError('TYPE_MISMATCH', `${message}. Call initCollection with its options first`)
}

function* write(engine: Engine, batch: WriteBatch, name: string, plans: readonly Plan[]): MaybeAsync<void> {
  const collectionRuntime = engine.collectionRuntime(name)
  checkKey(engine, collectionRuntime)
  function* prepare(editor: Editor): MaybeAsync<Change[]> {
    const changes: Change[] = []
    for (const plan of plans) {
      const change = yield* changeFor(collectionRuntime, batch, editor, plan)
      const [id, , { wasReverted }] = plan
      if (change?.ops.length) changes.push(change)
      else if (!wasReverted && collectionRuntime.exists)
        changes.push({ id, before: yield* batch.overlayOf(collectionRuntime).get(id), ops: NO_EFFECT })
    }
    return changes
  }
  const changes = yield* withEditor({ engine, collectionRuntime }, batch, prepare)
  // All at once, so that unique indexes are checked on the result, and two documents can swap a value back.
  yield* batch.apply(collectionRuntime, changes)
}

/** Runs inside a transaction. */
export async function revert(engine: Engine, replica: Replica, scope: Scope, hash: Hash): Promise<void> {
  await replica.readable()
  const [changeset, order] = await writeOf(replica, hash)
  const plans = await withEdits(engine, (tables) => plansFor(tables, changeset, order))
  for (const [name, own] of plans) await scope.write((batch) => write(engine, batch, name, own))
}
