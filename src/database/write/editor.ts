import type { MaybeAsync } from '../../base/async/maybe-async.js'
import { describe, PlaitError, toPlaitError } from '../../base/errors.js'
import { type CollectionRuntime, TIMESTAMPS } from '../engine/collection-runtime.js'
import { versionOf } from '../engine/document-codec.js'
import { checkId, takeValue } from '../engine/input.js'
import { applied, Draft, OpError, valueAt } from '../merge/apply-op.js'
import { copy, type Document, distinct, fieldOf, type Id, isId, isSame, keyOf } from '../merge/compare.js'
import { fieldsOf, type Op, overlap, VERSION_FIELD, WHOLE } from '../merge/ops.js'
import type { Version } from '../merge/version.js'
import type { Clause, Conjunction, Matcher } from '../query/filter.js'
import { isEquality, valuesOf } from '../query/indexes/index-bounds.js'
import { nameOf } from '../query/paths.js'
import { type Issue, invalidDocument, type Validator } from '../schema/validator.js'
import type { Modification } from './update.js'
import type { Change, WriteBatch } from './write-batch.js'

/** Applies operations, and throws for one that a merge would skip: a local write gets an error instead. */
function strictly(doc: Document, ops: readonly Op[]): Document {
  const draft = new Draft(doc)
  for (const op of ops) {
    const opError = draft.apply(op)
    if (opError) {
      throw new PlaitError('TYPE_MISMATCH', `Cannot update ${nameOf(op[1])}: ${nameOf(opError.path)} ${opError.reason}`)
    }
  }
  return draft.doc as Document
}

/** The operation with its values as the schema gave them back: trimmed, say, or with defaults. */
function conformed(op: Op, after: Document, output: Document): Op[] {
  const [given, wanted] = [valueAt(after, op[1]), valueAt(output, op[1])]
  if (wanted instanceof OpError || isSame(given, wanted)) return [op]
  if (wanted === undefined) return []
  if (op[0] === 'set' || op[0] === 'unset') return [['set', op[1], wanted]]
  const isAligned = Array.isArray(given) && Array.isArray(wanted) && given.length === wanted.length
  if ((op[0] !== 'push' && op[0] !== 'add') || !isAligned) return [op]
  const outputs = new Map(given.map((item, index) => [item, wanted[index]]))
  const values = op[2].map((item) => (outputs.has(item) ? outputs.get(item) : item))
  return [op[0] === 'add' ? ['add', op[1], values] : ['push', op[1], values, op[3] ?? null]]
}

/** Works out what one write logs for each of its documents. */
export class Editor {
  readonly #collectionRuntime: CollectionRuntime
  readonly #batch: WriteBatch
  readonly #validator: Validator | undefined
  readonly #now: Date
  readonly #inserted = new Set<Id>()

  constructor(collectionRuntime: CollectionRuntime, batch: WriteBatch, now: Date) {
    this.#collectionRuntime = collectionRuntime
    this.#batch = batch
    this.#validator = batch.validates ? collectionRuntime.settings.validator : undefined
    this.#now = now
  }

  *insert(given: Document, subject: string): MaybeAsync<Change> {
    let doc = yield* this.#complete(given, subject)
    const { guard } = this.#batch
    if (guard && !Object.hasOwn(given, '_id') && Object.hasOwn(doc, '_id'))
      doc = { ...doc, _id: guard.rules.finalId(this.#collectionRuntime.name, doc, guard.actor) }
    const id = yield* this.#claimId(doc)
    return { id, before: undefined, ops: [['insert', WHOLE, this.#collectionRuntime.codec.encode(id, doc)]] }
  }

  *replace(version: Version, given: Document): MaybeAsync<Change> {
    const { codec, primaryKey, settings } = this.#collectionRuntime
    const { id, doc: before } = version
    this.#guard(before, Object.hasOwn(given, primaryKey) ? [['set', [primaryKey], given[primaryKey]]] : [])
    const stamps = settings.timestamps ? { ...picked(before, 'createdAt'), updatedAt: this.#now } : {}
    // A newer app wrote this document. Keeping its version stops that app from upgrading the replacement again.
    const newer = versionOf(before) > settings.upgrades.length ? picked(before, VERSION_FIELD) : {}
    const whole = { ...picked(before, primaryKey), ...given, ...stamps, ...newer }
    const doc = yield* this.#complete(whole, `The replacement of ${describe(id)}`)
    return { id, before: version, ops: [['replace', WHOLE, codec.encode(id, doc, (version.stored ?? version).doc)]] }
  }

  *replaceMissing(matcher: Matcher, given: Document): MaybeAsync<Change> {
    const { codec, primaryKey } = this.#collectionRuntime
    const sought = seedOf(matcher, primaryKey)
    this.#guard(sought, Object.hasOwn(given, primaryKey) ? [['set', [primaryKey], given[primaryKey]]] : [])
    const doc = yield* this.#complete({ ...sought, ...given }, 'The document')
    const id = yield* this.#claimId(doc)
    const ensure: Op = ['ensure', WHOLE, { [primaryKey]: id }]
    return { id, before: undefined, ops: [ensure, ['replace', WHOLE, codec.encode(id, doc)]] }
  }

  *update(version: Version, modification: Modification, matcher: Matcher): MaybeAsync<Change> {
    const { codec } = this.#collectionRuntime
    const { id } = version
    const isPlain = codec.isPlain && !this.#validator
    const before = isPlain ? version.peek() : codec.docOf(version)
    let ops = this.#guard(before, modification.opsFor(before, matcher, this.#now))
    if (ops.length === 0) return { id, before: version, ops }
    if (isPlain) {
      // Nothing needs the whole document, so it is not copied.
      ops = this.#stamped(ops)
      if (version.edited(ops).hasSkipped) strictly(version.doc, ops)
      return { id, before: version, ops }
    }
    let after = strictly(before, this.#stamped(ops))
    if (this.#validator) {
      const { managed } = this.#collectionRuntime
      const { issues, output } = yield* this.#validator.check(after, managed)
      if (output)
        ops = this.#guard(
          before,
          ops.flatMap((op) => conformed(op, after, output)),
        )
      else {
        // A document that arrived invalid can still be repaired one field at a time. So only new issues, and those in
        // the updated fields, refuse the update.
        const known = new Set((yield* this.#validator.check(before, managed)).issues.map(keyOf))
        const isCaused = (issue: Issue): boolean =>
          !known.has(keyOf(issue)) || (issue.path.length > 0 && ops.some((op) => overlap(op[1], issue.path)))
        const caused = issues.filter(isCaused)
        if (caused.length > 0)
          throw invalidDocument(`The update of ${describe(id)}`, this.#collectionRuntime.name, caused)
      }
      if (ops.length === 0) return { id, before: version, ops }
      after = strictly(before, this.#stamped(ops))
    }
    return { id, before: version, ops: codec.opsFor(version, this.#stamped(ops), after) }
  }

  /** `extra` holds fields that only a new document gets. */
  *upsert(matcher: Matcher, modification: Modification, extra: Document): MaybeAsync<Change> {
    const { codec, primaryKey, settings } = this.#collectionRuntime
    const seed = { ...seedOf(matcher), ...extra }
    const start = strictly(seed, this.#guard(seed, modification.opsOnInsert(seed, matcher, this.#now)))
    const given = this.#guard(start, modification.opsFor(start, matcher, this.#now))
    const made = strictly(start, given)
    const after = yield* this.#complete(made, 'The new document')
    const id = yield* this.#claimId(after)
    const isFree = (op: Op): boolean => !fieldsOf(op).includes(primaryKey)
    const ops = given.filter(isFree).flatMap((op) => conformed(op, made, after))
    // The document to insert is `after` without the effect of `ops`, so it includes the schema's defaults.
    const cleared = ops.map(([, path]): Op => {
      const value = valueAt(start, path)
      return value === undefined || value instanceof OpError ? ['unset', path] : ['set', path, value]
    })
    const stamp: Op[] = settings.timestamps ? [['set', ['updatedAt'], after.updatedAt]] : []
    return {
      id,
      before: undefined,
      ops: codec.opsForNew(id, applied(after, cleared) as Document, [...ops, ...stamp], after),
    }
  }

  /** Stores a document as it is read, if that is at a later version. */
  upgrade(version: Version): Change {
    const { codec } = this.#collectionRuntime
    const isBehind = versionOf((version.stored ?? version).doc) < versionOf(codec.docOf(version))
    return { id: version.id, before: version, ops: isBehind ? codec.upgradeOps(version) : [] }
  }

  #stamped(ops: Op[]): Op[] {
    if (!this.#collectionRuntime.settings.timestamps) return ops
    return [...ops.filter(([, path]) => path[0] !== 'updatedAt'), ['set', ['updatedAt'], this.#now]]
  }

  /**
   * Refuses a change to the id or the version. Setting one to what it is, as saving a whole document does, is dropped.
   */
  #guard(doc: Document, ops: Op[]): Op[] {
    const { primaryKey } = this.#collectionRuntime
    const isFixed = (name: string): boolean =>
      name === VERSION_FIELD || (name === primaryKey && Object.hasOwn(doc, name))
    return ops.filter((op) => {
      const field = fieldsOf(op).find(isFixed)
      if (field === undefined) return true
      if (op[0] === 'set' && op[1].length === 1 && isSame(op[2], fieldOf(doc, field))) return false
      const kind = field === primaryKey ? 'the primary key' : 'kept by the collection'
      throw new PlaitError('INVALID_ARGUMENT', `The field ${describe(field)} is ${kind}, and cannot be changed`)
    })
  }

  /** A whole document: upgraded, through the schema, and with the fields that the collection fills in. */
  *#complete(given: Document, subject: string): MaybeAsync<Document> {
    const { codec, managed, name, primaryKey, settings } = this.#collectionRuntime
    const { length: version } = settings.upgrades
    const isVersioned = Object.hasOwn(given, VERSION_FIELD)
    if (versionOf(given) === Infinity)
      throw invalidDocument(subject, name, [{ path: [VERSION_FIELD], message: 'must be a whole number' }])
    const doc = isVersioned ? (codec.upgradesOf(fieldOf(given, primaryKey) as Id, given).at(-1) ?? given) : given
    const fill = (field: string): unknown => {
      if (field === primaryKey) return this.#ownId(this.#generateId(given))
      return TIMESTAMPS.includes(field) ? this.#now : version || undefined
    }
    let body = doc
    if (this.#validator) {
      // A schema that demands a key of the app's own choosing, such as an email address, must not get a made-up one.
      const mayFill = (field: string): boolean =>
        field !== primaryKey || field === '_id' || Boolean(settings.generateId)
      const { issues, output } = yield* this.#validator.check(doc, managed, (field) =>
        mayFill(field) ? fill(field) : undefined,
      )
      if (!output) throw invalidDocument(subject, name, issues)
      body = output
    }
    for (const field of managed) {
      const value = Object.hasOwn(body, field) ? undefined : Object.hasOwn(doc, field) ? doc[field] : fill(field)
      if (value !== undefined) body = field === primaryKey ? { [field]: value, ...body } : { ...body, [field]: value }
    }
    return body
  }

  #ownId(id: unknown): unknown {
    const { guard } = this.#batch
    return guard ? guard.rules.ownId(this.#collectionRuntime.name, id, guard.actor) : id
  }

  #generateId(doc: Document): unknown {
    const { name, settings } = this.#collectionRuntime
    const { generateId = 'objectid' } = settings
    if (typeof generateId !== 'function') return this.#batch.ids(generateId, name, this.#withoutSecrets(doc))
    try {
      return takeValue('The result of generateId', generateId(copy(doc)))
    } catch (error) {
      throw toPlaitError(error, 'INVALID_DOCUMENT', `generateId of ${describe(name)} failed`)
    }
  }

  /** An id that came from a secret would let others test their guesses of it. */
  #withoutSecrets(doc: Document): Document {
    const { encrypted } = this.#collectionRuntime.codec.options
    if (encrypted.length === 0) return doc
    return Object.fromEntries(Object.entries(doc).filter(([field]) => !encrypted.includes(field)))
  }

  *#claimId(doc: Document): MaybeAsync<Id> {
    const { name, primaryKey } = this.#collectionRuntime
    const given = doc[primaryKey]
    const id = isId(given) ? given : checkId(`The primary key ${describe(primaryKey)}`, given)
    if (this.#inserted.has(id) || (yield* this.#batch.overlayOf(this.#collectionRuntime).get(id))) {
      throw new PlaitError(
        'DUPLICATE_KEY',
        `Duplicate key in ${describe(name)}: ${describe(primaryKey)} is ${describe(id)} in another document too`,
      )
    }
    this.#inserted.add(id)
    return id
  }
}

const picked = (doc: Document, field: string): Document => (Object.hasOwn(doc, field) ? { [field]: doc[field] } : {})

/** An `$or` with one branch is that branch. */
const clausesOf = ({ clauses, choices }: Conjunction): Clause[] => [
  ...clauses,
  ...choices.flatMap((branches) => (branches.length === 1 ? clausesOf(branches[0]) : [])),
]

/** The fields that a filter wants to equal something, or `only` one of them. */
function seedOf({ conditions }: Matcher, only?: string): Document {
  const equalities = clausesOf(conditions).filter(
    (clause) => isEquality(clause) && distinct([...valuesOf(clause)]).length === 1,
  )
  const ops = equalities
    .filter(({ field }) => only === undefined || field.split('.')[0] === only)
    .map((clause): Op => ['set', clause.field.split('.'), valuesOf(clause)[0]])
  return strictly({}, ops)
}
