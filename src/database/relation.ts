import { describe, PlaitError } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'
import { checkKnownOptions, checkText, invalidArgument } from '../base/options/arguments.js'
import { setOwn } from '../codec/value-decoder.js'
import { isPlainObject } from '../codec/value-encoder.js'
import type { Collection } from './collection.js'
import { Database } from './database.js'
import { checkList } from './engine/input.js'
import { copy, type Document, distinct, keyOf } from './merge/compare.js'
import { parsePath, valuesAt } from './query/paths.js'
import { picking, type Shape } from './query/projection.js'
import type { Filter, FindOptions } from './types.js'
import type { InFilter } from './typing/arguments.js'
import type { Capture, WhenKnown } from './typing/generic.js'
import type { Checked, InNames } from './typing/mistakes.js'
import type { DocumentAt, InPath, InRelations, InSort, Related, WithRelations } from './typing/relations.js'

/** The name of a database in the `Relation`, and that of a collection in it. */
export type RelationPath = readonly [database: string, collection: string]

/** The fields to keep. Each is a dotted name, or a list of steps. */
export type Selection = readonly (string | readonly string[])[]

/** How documents of another collection belong to a document. */
export interface RelationSpec {
  path: RelationPath
  /** `'1'` and `'11'` give a document or null, `'1n'` and `'nm'` an array. The default is `'1'`. */
  type?: '1' | '11' | '1n' | 'nm'
  /** The parent's field. The default is its primary key. */
  pk?: string
  /** The related document's field. The default is its primary key. */
  fk?: string
  /** The field to put the result in. The default is the relation's name. */
  as?: string
  select?: Selection
  /** The relations of the related documents. */
  relations?: Relations
  /** For `'nm'`, a collection of links. In it `pk` holds the parent's value, and `fk` the related document's. */
  through?: { table: string; db?: string; pk: string; fk: string }
  /** Sorts and limits the related documents of each parent. */
  findOpts?: Pick<RelationFindOptions, 'sort' | 'skip' | 'limit' | 'max'>
}

/** Relations by name. */
export type Relations = Readonly<Record<string, RelationSpec>>

/** The options of `find`, where `max` is another name for `limit`. */
export interface RelationFindOptions extends Pick<FindOptions, 'sort' | 'skip' | 'limit' | 'nocase' | 'collation'> {
  max?: number
}

type DatabasesByName = Readonly<Record<string, Database>>
type CheckedPath<Databases, Path> = Checked<RelationPath, Path, InPath<Databases, Path>>
type CheckedFilter<Doc, F> = Checked<WhenKnown<Doc, Filter<Doc>, Filter>, F, InFilter<Doc, F>>
type CheckedRelations<Databases, Path, Specs> = Checked<
  Relations,
  Specs,
  InRelations<Databases, DocumentAt<Databases, Path>, Specs>
>
type CheckedSelection<Databases, Path, Specs, Select> = Checked<
  Selection,
  Select,
  InNames<WithRelations<Databases, DocumentAt<Databases, Path>, Specs>, Select, 'projection'>
>

const SPEC = ['path', 'type', 'pk', 'fk', 'as', 'select', 'relations', 'through', 'findOpts']

function shapeOf(select: Selection | undefined): Shape {
  if (checkList('select', select ?? []).length === 0) return (doc) => doc
  return picking((select as Selection).map((field) => parsePath(Array.isArray(field) ? field.join('.') : field)))
}

function findOptionsOf(given: RelationFindOptions | undefined): FindOptions {
  const { max, ...options } = checkKnownOptions('findOpts', given, [
    'sort',
    'skip',
    'limit',
    'nocase',
    'collation',
    'max',
  ])
  return { ...options, limit: options.limit ?? max }
}

/** A field that is null or absent relates to nothing. An array relates by each item. */
const keysIn = (doc: Document, field: string): unknown[] =>
  valuesAt(doc, parsePath(field)).filter((key) => key !== null)

/** Documents that were found together, and the places of those that have each value. */
class FoundDocs {
  readonly docs: Document[]
  readonly #places = new Map<string, number[]>()

  constructor(docs: Document[], field: string) {
    this.docs = docs
    for (const [place, doc] of docs.entries()) {
      for (const key of keysIn(doc, field).map(keyOf))
        if (!this.#places.get(key)?.push(place)) this.#places.set(key, [place])
    }
  }

  static async load(collection: Collection, field: string, keys: unknown[], given: FindOptions): Promise<FoundDocs> {
    // Only a sort needs the collation. It may find more documents, but `having` joins them exactly.
    const { sort, nocase, collation } = given
    const options = sort ? { sort, nocase, collation } : { nocase: false }
    return new FoundDocs(
      keys.length > 0 ? await collection.find({ [field]: { $in: distinct(keys) } }, null, options) : [],
      field,
    )
  }

  /** In the order of the keys, unless the query was sorted. */
  having(keys: readonly unknown[], isSorted: boolean): Document[] {
    const places = [...new Set(keys.flatMap((key) => this.#places.get(keyOf(key)) ?? []))]
    return (isSorted ? places.sort((left, right) => left - right) : places).map((place) => this.docs[place])
  }
}

/** Reads documents together with those that they refer to, in any of several databases. Each relation is one query. */
export class Relation<Databases extends DatabasesByName = DatabasesByName> {
  readonly #databases: Map<string, Database>

  constructor(databases: Databases) {
    if (!isPlainObject(databases)) throw invalidArgument('databases', 'an object such as { main: db }', databases)
    this.#databases = new Map(Object.entries(databases))
    for (const [name, db] of this.#databases)
      if (!(db instanceof Database)) throw invalidArgument(describe(name), 'a Database', db)
  }

  /** The first match with its relations, or null. */
  async findOne<
    Result = Document,
    const Path = unknown,
    const F = unknown,
    const Specs = unknown,
    const Select = unknown,
  >(
    path: CheckedPath<Databases, Path>,
    filter: CheckedFilter<DocumentAt<Databases, Path>, F>,
    relations: CheckedRelations<Databases, Path, Specs>,
    select?: CheckedSelection<Databases, Path, Specs, Select>,
  ): Promise<Related<Databases, Path, Specs, Select, Result> | Capture<Result> | null> {
    return (await this.find<Result, Path, F, Specs, Select>(path, filter, relations, select, { limit: 1 }))[0] ?? null
  }

  /** The matches with their relations. */
  async find<
    Result = Document,
    const Path = unknown,
    const F = unknown,
    const Specs = unknown,
    const Select = unknown,
    const O = unknown,
  >(
    path: CheckedPath<Databases, Path>,
    filter: CheckedFilter<DocumentAt<Databases, Path>, F>,
    relations: CheckedRelations<Databases, Path, Specs>,
    select?: CheckedSelection<Databases, Path, Specs, Select>,
    options?: Checked<RelationFindOptions, O, InSort<DocumentAt<Databases, Path>, O>>,
  ): Promise<(Related<Databases, Path, Specs, Select, Result> | Capture<Result>)[]> {
    const shape = shapeOf(select)
    const collection = await this.#collection(path)
    const docs = await collection.find(filter as Filter, null, findOptionsOf(options))
    await this.#attach(collection, docs, relations, 0)
    return docs.map(shape) as Related<Databases, Path, Specs, Select, Result>[]
  }

  async #collection(path: unknown): Promise<Collection> {
    if (!Array.isArray(path) || path.length !== 2) throw invalidArgument('A path', '[database, collection]', path)
    const db = this.#databases.get(path[0])
    if (db) return db.collections.get(path[1]) ?? db.openCollection(path[1])
    const known = [...this.#databases.keys()].map(describe).join(', ')
    throw new PlaitError('NOT_FOUND', `The relation has no database ${describe(path[0])}. It has ${known}`)
  }

  async #attach(
    collection: Collection,
    parents: Document[],
    relations: Relations | undefined,
    depth: number,
  ): Promise<void> {
    if (!isPlainObject(relations ?? {})) throw invalidArgument('relations', 'an object of relations by name', relations)
    if (depth >= FORMAT.documentDepth)
      throw new PlaitError('TOO_LARGE', `Relations are nested more than ${depth} levels deep`)
    const results: [string, unknown[]][] = []
    for (const [name, given] of Object.entries(relations ?? {})) {
      const spec = checkKnownOptions(`The relation ${describe(name)}`, given, SPEC)
      results.push([checkText('as', spec.as ?? name), await this.#resolve(collection, parents, spec, depth)])
    }
    // The results are assigned last, since one may replace a field that another relation joins on.
    for (const [field, values] of results)
      for (const [at, parent] of parents.entries()) setOwn(parent, field, values[at])
  }

  async #resolve(
    from: Collection,
    parents: Document[],
    spec: Partial<RelationSpec>,
    depth: number,
  ): Promise<unknown[]> {
    const { type = '1', through } = spec
    if (!['1', '11', '1n', 'nm'].includes(type))
      throw invalidArgument('The type of a relation', "'1', '11', '1n' or 'nm'", type)
    const to = await this.#collection(spec.path)
    const shape = shapeOf(spec.select)
    const options = findOptionsOf(spec.findOpts)
    const { sort, skip = 0, limit = 0 } = options
    let lists: Document[][]
    if (type === 'nm' && !through && spec.pk === undefined && spec.fk === undefined) {
      const all = await to.find({}, null, { sort })
      lists = parents.map(() => all)
    } else {
      let keys = parents.map((parent) => keysIn(parent, spec.pk ?? from.primaryKey))
      if (through) {
        const named = checkKnownOptions('through', through, ['table', 'db', 'pk', 'fk'])
        const { table, db = spec.path?.[0], pk, fk } = named
        const linking = await this.#collection([db, table])
        const links = await FoundDocs.load(linking, checkText('through.pk', pk), keys.flat(), {})
        keys = keys.map((own) => links.having(own, false).flatMap((link) => keysIn(link, checkText('through.fk', fk))))
      }
      const found = await FoundDocs.load(to, spec.fk ?? to.primaryKey, keys.flat(), options)
      lists = keys.map((own) => found.having(own, sort !== undefined))
    }
    const isSingle = type === '1' || type === '11'
    lists = lists.map((docs) => docs.slice(skip, isSingle ? skip + 1 : limit > 0 ? skip + limit : undefined))
    const related = [...new Set(lists.flat())]
    if (related.length > 0) await this.#attach(to, related, spec.relations, depth + 1)
    return lists.map((docs) => docs.map((doc) => copy(shape(doc)))).map((docs) => (isSingle ? (docs[0] ?? null) : docs))
  }
}
