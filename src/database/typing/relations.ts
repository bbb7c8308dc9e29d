// The types of what a `Relation` takes and gives, for databases that declare their collections.
import type { Database } from '../database.js'
import type { Document } from '../merge/compare.js'
import type { DeclaredName, DocumentIn } from './declared.js'
import type { WhenKnown } from './generic.js'
import type { InKeys, InName, InNames, InParts, NamesIn } from './mistakes.js'
import type { IsLiteral } from './paths.js'
import type { Option, Picked } from './results.js'

type CollectionsOf<Databases, Name> = Name extends keyof Databases
  ? Databases[Name] extends Database<infer Collections>
    ? Collections
    : object
  : object

type Declared<Databases, Path> = Path extends readonly [infer Db, infer Name]
  ? Name extends DeclaredName<CollectionsOf<Databases, Db>>
    ? DocumentIn<CollectionsOf<Databases, Db>, Name>
    : never
  : never

type IsDeclared<Databases, Path> = [Declared<Databases, Path>] extends [never] ? false : true

/** What the collection at a path holds. */
export type DocumentAt<Databases, Path> =
  IsDeclared<Databases, Path> extends true ? Declared<Databases, Path> : Document

type AnyDeclared<Databases> = { [Db in keyof Databases]: DeclaredName<CollectionsOf<Databases, Db>> }[keyof Databases]

type InChoice<Given, Names> = [Names] extends [never]
  ? unknown
  : IsLiteral<Given> extends true
    ? Given extends Names
      ? unknown
      : Names
    : unknown

/** The mistakes in the names of a database and a collection. */
export type InPath<Databases, Path> = Path extends readonly [infer Db, infer Name]
  ? InParts<{
      0: [AnyDeclared<Databases>] extends [never] ? unknown : InChoice<Db, keyof Databases>
      1: InChoice<Name, DeclaredName<CollectionsOf<Databases, Db>>>
    }>
  : unknown

type FieldOf<Name, Spec> = Spec extends { as: infer Field extends string } ? Field : Name

type ValueOf<Spec, Doc> = Spec extends { type: '1n' | 'nm' }
  ? Doc[]
  : 'type' extends keyof Spec
    ? Spec['type'] extends '1' | '11' | undefined
      ? Doc | null
      : Doc[] | Doc | null
    : Doc | null

type Whole<Databases, Spec> = WithRelations<
  Databases,
  DocumentAt<Databases, Option<Spec, 'path'>>,
  Option<Spec, 'relations'>
>

type Attached<Databases, Specs> = {
  -readonly [Name in keyof Specs as FieldOf<Name, Specs[Name]>]: ValueOf<
    Specs[Name],
    Picked<Whole<Databases, Specs[Name]>, Option<Specs[Name], 'select'>>
  >
}

/** A document with its relations, each of which takes the place of a field of its name. */
export type WithRelations<Databases, Doc, Specs> = [Specs] extends [object]
  ? string extends keyof Specs | keyof Attached<Databases, Specs>
    ? Doc & Document
    : { [Name in keyof Doc as Exclude<Name, keyof Attached<Databases, Specs>>]: Doc[Name] } & Attached<Databases, Specs>
  : Doc

/** A document as a `Relation` gives it. For a collection that is not declared, that is `Otherwise`. */
export type Related<Databases, Path, Specs, Select, Otherwise> = WhenKnown<
  IsDeclared<Databases, Path>,
  IsDeclared<Databases, Path> extends true
    ? Picked<WithRelations<Databases, Declared<Databases, Path>, Specs>, Select>
    : Otherwise,
  Otherwise
>

/** The mistakes in the sort of a query or a relation. */
export type InSort<Doc, Options> = Options extends { sort: infer Sort } ? InParts<{ sort: InKeys<Doc, Sort> }> : unknown

type DatabaseOfLinks<Spec, Through> = Through extends { db: infer Db }
  ? Db
  : Spec extends { path: readonly [infer Db, unknown] }
    ? Db
    : never

type InThrough<Databases, Db, Through> = InParts<{
  table: InChoice<Option<Through, 'table'>, DeclaredName<CollectionsOf<Databases, Db>>>
  pk: InName<DocumentAt<Databases, [Db, Option<Through, 'table'>]>, Option<Through, 'pk'>>
  fk: InName<DocumentAt<Databases, [Db, Option<Through, 'table'>]>, Option<Through, 'fk'>>
}>

type InSpec<Databases, Parent, Doc, Spec> = InParts<{
  path: InPath<Databases, Option<Spec, 'path'>>
  pk: InName<Parent, Option<Spec, 'pk'>>
  fk: InName<Doc, Option<Spec, 'fk'>>
  select: InNames<Whole<Databases, Spec>, Option<Spec, 'select'>, 'projection'>
  relations: Spec extends { relations: infer Specs } ? InRelations<Databases, Doc, Specs> : unknown
  through: Spec extends { through: infer Through }
    ? InThrough<Databases, DatabaseOfLinks<Spec, Through>, Through>
    : unknown
  findOpts: InSort<Doc, Option<Spec, 'findOpts'>>
}>

/** The mistakes in the relations of a `Parent`. */
export type InRelations<Databases, Parent, Specs> = InParts<{
  [Name in NamesIn<Specs>]: InSpec<Databases, Parent, DocumentAt<Databases, Option<Specs[Name], 'path'>>, Specs[Name]>
}>
