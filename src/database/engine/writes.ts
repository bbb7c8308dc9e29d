// The calls that write to a collection, with their hooks.

import { type MaybeAsync, settle } from '../../base/async/maybe-async.js'
import { describe, hasCode, PlaitError } from '../../base/errors.js'
import { DATABASE } from '../../base/limits.js'
import { checkFlag, invalidArgument } from '../../base/options/arguments.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { copy, type Document } from '../merge/compare.js'
import { type Op, WHOLE } from '../merge/ops.js'
import type { Version } from '../merge/version.js'
import { BINARY, NOCASE } from '../query/collation/collation.js'
import { asConditions, isOperator } from '../query/filter.js'
import type { Query } from '../query/selection.js'
import type { Filter, Update } from '../types.js'
import { Editor } from '../write/editor.js'
import { PipelineUpdate } from '../write/pipeline-update.js'
import { type Modification, OperatorUpdate } from '../write/update.js'
import type { Change, WriteBatch } from '../write/write-batch.js'
import type { CollectionRequest } from './collection-request.js'
import { EVERYTHING } from './collection-runtime.js'
import type { Binding } from './engine.js'
import { type Call, NotYet } from './hooks.js'
import { takeDocument } from './input.js'

const DELETE: readonly Op[] = [['delete', WHOLE]]

interface WriteResult {
  /** The documents that the call gives back. */
  readonly versions: readonly Version[]
  /** Runs the `onAfter…` hooks. */
  tell(): void
}

type WriteSteps = (editor: Editor, batch: WriteBatch) => MaybeAsync<WriteResult>

/** `NotYet` is only thrown while changes are being prepared, so none of them is in the batch by then. */
export function* withEditor<T>(
  { engine, collectionRuntime }: Pick<Binding, 'engine' | 'collectionRuntime'>,
  batch: WriteBatch,
  work: (editor: Editor, batch: WriteBatch) => MaybeAsync<T>,
): MaybeAsync<T> {
  for (;;) {
    try {
      return yield* work(new Editor(collectionRuntime, batch, engine.now), batch)
    } catch (error) {
      if (!(error instanceof NotYet)) throw error
      yield error.ready
    }
  }
}

function* write(
  request: CollectionRequest,
  kind: Call['kind'],
  filter: unknown,
  work: WriteSteps,
): MaybeAsync<Document[]> {
  const { scope } = request.binding
  const core = async (): Promise<Document[]> => {
    const turn = request.place?.ready()
    if (turn) await turn
    const written = scope.write(function* (batch): MaybeAsync<{ docs: Document[]; tell(): void }> {
      const { versions, tell } = yield* withEditor(request.binding, batch, work)
      // A later write of the batch would make these versions costly to read.
      return { docs: request.arranged(versions).map((version) => request.shape(version.peek())), tell }
    })
    request.place?.leave()
    const { docs, tell } = await written
    scope.whenStored(tell)
    return docs
  }
  return yield* settle(request.around(kind, filter, core))
}

type Write<Args extends unknown[]> = (request: CollectionRequest, ...args: Args) => MaybeAsync<Document[]>

function ordered<Args extends unknown[]>(steps: Write<Args>): Write<Args> {
  return (request, ...args) => request.inOrder(steps(request, ...args))
}

const conditionsOf = (filter: Filter): Filter => asConditions(copy(filter))
const docsOf = (versions: readonly Version[]): Document[] => versions.map(({ doc }) => copy(doc))

/** A missing filter is refused, since it is more often a mistake than a wish to change every document. */
function checkFilter(filter: unknown): Filter {
  if (filter === undefined || filter === null)
    throw invalidArgument('The filter', 'given; {} matches every document', filter)
  return filter as Filter
}

const deletesOf = (versions: readonly Version[]): Change[] =>
  versions.map((before) => ({ id: before.id, before, ops: DELETE }))

/**
 * `nameOf` names a document in errors. An import passes `prepared`, which is called with the number of documents
 * prepared so far; the call then returns no documents.
 */
export const insert = ordered(function* (
  request: CollectionRequest,
  given: readonly unknown[],
  nameOf: (index: number) => string,
  prepared?: (count: number) => void,
): MaybeAsync<Document[]> {
  const { hooks, collectionRuntime } = request
  const docs = Array.from(given, (doc, index) => takeDocument(nameOf(index), doc))
  if (hooks.has('onBeforeInsert')) {
    for (const [index, doc] of docs.entries()) docs[index] = yield* hooks.beforeInsert(collectionRuntime.name, doc)
  }
  function* work(editor: Editor, batch: WriteBatch): MaybeAsync<WriteResult> {
    const changes: Change[] = []
    for (const [index, doc] of docs.entries()) {
      if (index > 0 && index % DATABASE.importDocuments === 0) prepared?.(index)
      changes.push(yield* editor.insert(doc, nameOf(index)))
    }
    const versions = (yield* batch.apply(collectionRuntime, changes)) as Version[]
    request.onChanges?.(changes, versions)
    const tell = (): void => {
      if (hooks.has('onAfterInsert'))
        for (const { doc } of versions) hooks.tell('onAfterInsert', () => [collectionRuntime.name, copy(doc)])
    }
    return { versions: prepared ? [] : versions, tell }
  }
  return yield* write(request, 'insert', undefined, work)
})

/** One filter with what to do to its matches, after the `onBeforeUpdate` hooks. */
interface PreparedUpdate {
  readonly filter: Filter
  readonly update: Update
  readonly query: Query
  readonly parsed: Modification | Document
}

const isReplacement = (parsed: PreparedUpdate['parsed']): parsed is Document => isPlainObject(parsed)

type Parse = (update: unknown) => PreparedUpdate['parsed']

function* prepare(
  request: CollectionRequest,
  given: readonly [unknown, unknown],
  parse: Parse,
): MaybeAsync<PreparedUpdate> {
  const { hooks, collectionRuntime } = request
  const [filter, update] = yield* hooks.beforeUpdate(collectionRuntime.name, checkFilter(given[0]), given[1] as Update)
  return { filter, update, query: request.queryOf(checkFilter(filter)), parsed: parse(update) }
}

function* updateAll(request: CollectionRequest, updates: readonly PreparedUpdate[]): MaybeAsync<Document[]> {
  const { hooks, collectionRuntime } = request
  const { add_arg = {}, returnDocument = 'after' } = request.options
  const upserts = checkFlag('upsert', request.options.upsert, false)
  if (returnDocument !== 'before' && returnDocument !== 'after')
    throw invalidArgument('returnDocument', "'before' or 'after'", returnDocument)
  const extra = takeDocument('add_arg', add_arg)
  function* matchesIn(batch: WriteBatch): MaybeAsync<Version[][]> {
    const found: Version[][] = []
    for (const { query } of updates) found.push((yield* batch.overlayOf(collectionRuntime).select(query)).versions)
    return found
  }
  function* work(editor: Editor, batch: WriteBatch): MaybeAsync<WriteResult> {
    const found = yield* matchesIn(batch)
    try {
      return yield* change(editor, batch, found)
    } catch (error) {
      // While an upsert waited for a page or a schema, a peer may have inserted the document that it had found missing.
      const now = upserts && hasCode(error, 'DUPLICATE_KEY') ? yield* matchesIn(batch) : []
      throw now.some(({ length }, at) => length > 0 && found[at].length === 0) ? new NotYet(Promise.resolve()) : error
    }
  }
  function* change(editor: Editor, batch: WriteBatch, found: readonly Version[][]): MaybeAsync<WriteResult> {
    const ids = found.flat().map(({ id }) => id)
    if (updates.length > 1 && new Set(ids).size < ids.length)
      throw new PlaitError('INVALID_ARGUMENT', 'The updates name one document twice')
    const changes: Change[][] = updates.map(() => [])
    for (const [at, { query, parsed }] of updates.entries()) {
      const { matcher } = query
      const isWhole = isReplacement(parsed)
      for (const version of found[at])
        changes[at].push(yield* isWhole ? editor.replace(version, parsed) : editor.update(version, parsed, matcher))
      if (upserts && found[at].length === 0)
        changes[at].push(
          yield* isWhole ? editor.replaceMissing(matcher, parsed) : editor.upsert(matcher, parsed, extra),
        )
    }
    const versions = (yield* batch.apply(collectionRuntime, changes.flat())) as Version[]
    request.onChanges?.(changes.flat(), versions)
    const tell = (): void => {
      if (!hooks.has('onAfterUpdate')) return
      let end = 0
      for (const [at, { filter, update }] of updates.entries()) {
        const own = versions.slice(end, end + changes[at].length)
        end += own.length
        hooks.tell('onAfterUpdate', () => [collectionRuntime.name, conditionsOf(filter), copy(update), docsOf(own)])
      }
    }
    return { versions: returnDocument === 'before' ? found.flat() : versions, tell }
  }
  const filters = updates.map(({ filter }) => filter)
  return yield* write(request, 'update', filters.length === 1 ? filters[0] : { $or: filters }, work)
}

export const updateEach = ordered(function* (
  request: CollectionRequest,
  pairs: readonly (readonly [unknown, unknown])[],
): MaybeAsync<Document[]> {
  const { options, environment, collectionRuntime } = request
  // `nocase` is about finding documents. As in MongoDB, a collation also reaches the conditions on items.
  const onItems = {
    ...environment,
    exactField: undefined,
    collation: environment.collation === NOCASE ? BINARY : environment.collation,
  }
  const parse = (given: unknown): Modification =>
    Array.isArray(given)
      ? new PipelineUpdate(given, options.arrayFilters, collectionRuntime.managed)
      : new OperatorUpdate(given, options.arrayFilters, onItems)
  const updates: PreparedUpdate[] = []
  for (const pair of pairs) updates.push(yield* prepare(request, pair, parse))
  return yield* updateAll(request, updates)
})

export function update(request: CollectionRequest, filter: unknown, given: unknown): MaybeAsync<Document[]> {
  return updateEach(request, [[filter, given]])
}

export const replace = ordered(function* (
  request: CollectionRequest,
  filter: unknown,
  doc: unknown,
): MaybeAsync<Document[]> {
  return yield* updateAll(request, [yield* prepare(request, [filter, doc], takeReplacement)])
})

function takeReplacement(given: unknown): Document {
  const doc = takeDocument('The replacement', given)
  const operator = Object.keys(doc).find(isOperator)
  if (operator === undefined) return doc
  throw new PlaitError(
    'INVALID_ARGUMENT',
    `A replacement is a whole document, but it has ${describe(operator)}. Use updateOne`,
  )
}

export const remove = ordered(function* (request: CollectionRequest, given: unknown): MaybeAsync<Document[]> {
  const { hooks, collectionRuntime } = request
  const filter = yield* hooks.filterFor('delete', collectionRuntime.name, checkFilter(given))
  const query = request.queryOf(filter)
  return yield* write(request, 'delete', filter, function* (_editor, batch): MaybeAsync<WriteResult> {
    const { versions } = yield* batch.overlayOf(collectionRuntime).select(query)
    const changes = deletesOf(versions)
    yield* batch.apply(collectionRuntime, changes)
    request.onChanges?.(changes, [])
    const argumentsOf = (): unknown[] => [collectionRuntime.name, conditionsOf(filter), docsOf(versions)]
    return { versions, tell: () => hooks.tell('onAfterDelete', argumentsOf) }
  })
})

/** Stores every document at the current version. Resolves to how many were behind. */
export function upgrade(binding: Binding): Promise<number> {
  const { collectionRuntime, scope } = binding
  function* work(editor: Editor, batch: WriteBatch): MaybeAsync<number> {
    const changes: Change[] = []
    const take = (version: Version): boolean => {
      const change = editor.upgrade(version)
      if (change.ops.length > 0) changes.push(change)
      return true
    }
    yield* batch
      .overlayOf(collectionRuntime)
      .select({ ...EVERYTHING, visitor: { reset: () => changes.splice(0), take } })
    return (yield* batch.apply(collectionRuntime, changes)).length
  }
  return scope.write((batch) => withEditor(binding, batch, work))
}

export function drop({ collectionRuntime, scope }: Binding): Promise<void> {
  return scope.write(function* (batch): MaybeAsync<void> {
    const { versions } = yield* batch.overlayOf(collectionRuntime).select(EVERYTHING)
    yield* batch.apply(collectionRuntime, deletesOf(versions))
    batch.drop(collectionRuntime)
  })
}
