// Many writes in one call. In order they are one transaction. Otherwise each is a write of its own, and they are stored together.
import { type MaybeAsync, runMaybeAsync } from '../../base/async/maybe-async.js'
import { PlaitError, toPlaitError } from '../../base/errors.js'
import { checkFlag, invalidArgument } from '../../base/options/arguments.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { copy, type Document, type Id, isSame } from '../merge/compare.js'
import type { Scope } from '../write/scope.js'
import { COMPARING, CollectionRequest, type Options } from './collection-request.js'
import { checkList } from './input.js'
import * as writes from './writes.js'

/** What a `bulkWrite` has done. The ids are listed by the index of their operation. */
export interface BulkWriteResult {
  insertedCount: number
  matchedCount: number
  /** The matches that differ from what they were. */
  modifiedCount: number
  deletedCount: number
  upsertedCount: number
  insertedIds: Record<number, Id>
  upsertedIds: Record<number, Id>
}

/** An operation that has failed. */
export interface WriteError {
  index: number
  error: PlaitError
}

/** Some operations of a `bulkWrite`, or of an `insertMany` that is not ordered, have failed. Its code is that of the first. */
export class BulkWriteError extends PlaitError {
  readonly writeErrors: WriteError[]
  /** What has been written all the same. */
  readonly result: BulkWriteResult

  /** @internal */
  constructor(list: string, writeErrors: WriteError[], result: BulkWriteResult) {
    const [{ index, error }, ...others] = writeErrors
    const more = others.length > 0 ? `. ${others.length} more failed: see writeErrors` : ''
    super(error.code, `${list}[${index}] failed: ${error.message}${more}`, { cause: error })
    this.writeErrors = writeErrors
    this.result = result
  }
}

interface Kind {
  /** The fields of an operation that are not options. */
  readonly operands: readonly string[]
  readonly known: readonly string[]
  readonly fixed?: Options
  write(request: CollectionRequest, operation: Document): MaybeAsync<Document[]>
}

const UPDATE: Kind = {
  operands: ['filter', 'update'],
  known: [...COMPARING, 'upsert', 'arrayFilters'],
  write: (request, { filter, update }) => writes.update(request, filter, update),
}
const DELETE: Kind = {
  operands: ['filter'],
  known: COMPARING,
  write: (request, { filter }) => writes.remove(request, filter),
}
const INSERT: Kind = {
  operands: ['document'],
  known: [],
  write: (request, { document }) => writes.insert(request, [document], () => 'document'),
}
const REPLACE: Kind = {
  operands: ['filter', 'replacement'],
  known: [...COMPARING, 'upsert'],
  write: (request, { filter, replacement }) => writes.replace(request, filter, replacement),
}

const onFirst = (kind: Kind): Kind => ({ ...kind, known: [...kind.known, 'sort'], fixed: { limit: 1 } })

const KINDS = new Map<string, Kind>([
  ['insertOne', INSERT],
  ['updateOne', onFirst(UPDATE)],
  ['updateMany', UPDATE],
  ['replaceOne', onFirst(REPLACE)],
  ['deleteOne', onFirst(DELETE)],
  ['deleteMany', DELETE],
])

const nothingWritten = (): BulkWriteResult => ({
  insertedCount: 0,
  matchedCount: 0,
  modifiedCount: 0,
  deletedCount: 0,
  upsertedCount: 0,
  insertedIds: {},
  upsertedIds: {},
})

type Effect = readonly ['new' | 'same' | 'modified' | 'deleted', Id]

function add(result: BulkWriteResult, index: number, isInsert: boolean, [effect, id]: Effect): void {
  if (effect === 'new') {
    result[isInsert ? 'insertedCount' : 'upsertedCount']++
    result[isInsert ? 'insertedIds' : 'upsertedIds'][index] = id
  } else result[effect === 'deleted' ? 'deletedCount' : 'matchedCount']++
  if (effect === 'modified') result.modifiedCount++
}

/** Runs one operation, and adds it to the result once it has succeeded. */
type Step = (scope: Scope, result: BulkWriteResult) => Promise<Document[]>

/** `shared` are the options that all operations have. */
function stepOf({ binding }: CollectionRequest, given: unknown, index: number, shared: Options): Step {
  const [method, ...more] = isPlainObject(given) ? Object.keys(given) : []
  const [kind, operation] = [KINDS.get(method), (given as Document | undefined)?.[method]]
  if (!kind || more.length > 0 || !isPlainObject(operation))
    throw invalidArgument(`operations[${index}]`, `an object with one of ${[...KINDS.keys()].join(', ')}`, given)
  const options = Object.fromEntries(Object.entries(operation).filter(([name]) => !kind.operands.includes(name)))
  const requestIn = (scope: Scope): CollectionRequest =>
    new CollectionRequest({ ...binding, scope }, method, options, kind.known, { ...shared, ...kind.fixed })
  // A misspelt option is refused before anything is written.
  const outside = requestIn(binding.scope)
  return async (scope, result) => {
    const request = scope === binding.scope ? outside : requestIn(scope)
    let effects: Effect[] = []
    request.onChanges = (changes, afters) => {
      effects = changes.map(({ id, before }, at) => {
        const after = afters[at]
        if (!before || !after) return [after ? 'new' : 'deleted', id]
        return [isSame(before.doc, after.doc) ? 'same' : 'modified', id]
      })
    }
    const docs = await scope.call(() => runMaybeAsync(kind.write(request, operation)))
    for (const effect of effects) add(result, index, kind === INSERT, effect)
    return docs
  }
}

const writeErrorOf = (index: number, error: unknown): WriteError => ({
  index,
  error: toPlaitError(error, 'INVALID_ARGUMENT', 'The write failed'),
})

async function runAll(scope: Scope, list: string, steps: readonly Step[]): Promise<[BulkWriteResult, Document[]]> {
  const result = nothingWritten()
  const outcomes = await Promise.allSettled(steps.map((step) => step(scope, result)))
  const errors = outcomes.flatMap((outcome, at) =>
    outcome.status === 'rejected' ? [writeErrorOf(at, outcome.reason)] : [],
  )
  if (errors.length > 0) throw new BulkWriteError(list, errors, result)
  return [result, outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? outcome.value : []))]
}

export async function bulkWrite(request: CollectionRequest, given: readonly unknown[]): Promise<BulkWriteResult> {
  const { engine, scope } = request.binding
  const { ordered, let: variables } = request.options
  const isOrdered = checkFlag('ordered', ordered, true)
  const shared = variables === undefined ? {} : { let: variables }
  const steps = Array.from(checkList('operations', given), (operation, at) =>
    stepOf(request, copy(operation), at, shared),
  )
  if (!isOrdered) return (await runAll(scope, 'operations', steps))[0]
  const runInOrder = async (within: Scope): Promise<BulkWriteResult> => {
    const result = nothingWritten()
    for (const [at, step] of steps.entries()) {
      await step(within, result).catch((error: unknown) => {
        throw new BulkWriteError('operations', [writeErrorOf(at, error)], within === scope ? result : nothingWritten())
      })
    }
    return result
  }
  return scope.kind === 'transaction' ? runInOrder(scope) : engine.transact(runInOrder, undefined)
}

/** Inserts each document that can be. */
export async function insertEach(request: CollectionRequest, docs: readonly unknown[]): Promise<Document[]> {
  const steps = Array.from(docs, (document, at) => stepOf(request, { insertOne: { document } }, at, {}))
  return (await runAll(request.binding.scope, 'docs', steps))[1].map(request.shape)
}
