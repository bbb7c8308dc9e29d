// What is left of a document's type after a projection, `pick` and `omit`. It follows `query/projection.ts`.
//
// A field leaves the type only if it is certain to be gone. Where the types do not tell which fields are named, as for
// a `Projection<Doc>` in a variable, the document keeps its whole type.
import type { ObjectIdLike } from '../engine/input.js'
import type { Id } from '../merge/compare.js'
import type { Unstored } from '../schema/inference.js'
import type { WhenKnown } from './generic.js'
import type { IsLiteral, ItemOf, KeysOf, Scalar, ValueAt } from './paths.js'

type Head<Paths> = Paths extends `${infer Name}.${string}` ? Name : Paths
type Within<Paths, Name> = Paths extends `${Name & (string | number)}.${infer Rest}` ? Rest : never
type Text<Name> = `${Name & (string | number)}`

/** A record keeps its type, since it does not promise any one key. */
type IsRecord<Value> = string extends keyof Value ? true : number extends keyof Value ? true : false

/** A value with only these paths. */
export type Kept<Value, Paths> = unknown extends Value
  ? Value
  : Value extends Scalar
    ? Value
    : Value extends readonly (infer Item)[]
      ? Kept<Item, Paths>[]
      : IsRecord<Value> extends true
        ? Value
        : {
            [Name in keyof Value as Text<Name> extends Head<Paths> ? Name : never]: Text<Name> extends Paths
              ? Value[Name]
              : Kept<Value[Name], Within<Paths, Name>>
          }

type Dropped<Value, Paths> = [Paths] extends [never]
  ? Value
  : unknown extends Value
    ? Value
    : Value extends Scalar
      ? Value
      : Value extends readonly (infer Item)[]
        ? Dropped<Item, Paths>[]
        : IsRecord<Value> extends true
          ? Value
          : {
              [Name in keyof Value as Text<Name> extends Paths ? never : Name]: Dropped<
                Value[Name],
                Within<Paths, Name>
              >
            }

type Having<Given, Mark> = { [Name in keyof Given]-?: [Given[Name]] extends [Mark] ? Name : never }[keyof Given]

type TakingObjectIds<Input> = {
  [Name in keyof Input]-?: unknown extends Input[Name]
    ? never
    : [Extract<Input[Name], ObjectIdLike>] extends [never]
      ? never
      : Name
}[keyof Input]

declare const unstatedKey: unique symbol

/** Marks what a collection takes if its type says `_id` only for want of a second type argument. */
export interface UnstatedKey {
  readonly [unstatedKey]?: never
}

/** What a collection takes that is typed by `Doc` alone, while its primary key may be any of its fields. */
export type UnkeyedInput<Doc, Key extends string = '_id'> =
  Unstored<Doc, Key> | ('_id' extends Exclude<Key, keyof Doc> ? Unstored<Doc, Key> & UnstatedKey : never)

type PrimaryKey<Doc, Input> = [Extract<KeysOf<Input>, typeof unstatedKey>] extends [never]
  ? StatedKey<Doc, Input>
  : Having<Doc, Id>

/** `Unstored` lets the primary key be an ObjectId. Where that does not single it out, it is any field that could be it. */
type StatedKey<Doc, Input> = [TakingObjectIds<Input> & keyof Doc] extends [never]
  ? '_id' extends keyof Doc
    ? '_id'
    : Having<Doc, Id>
  : TakingObjectIds<Input> & keyof Doc

/** With only the fields of a list. An empty one keeps all, unless there are some that it keeps `Always`. */
export type Picked<Doc, List, Always = never> = List extends readonly unknown[]
  ? number extends List['length']
    ? Doc
    : [List[number] | Always] extends [never]
      ? Doc
      : false extends IsLiteral<List[number]>
        ? Doc
        : Kept<Doc, List[number] | Always>
  : Doc

type Single<Name, All = Name> = Name extends unknown ? ([All] extends [Name] ? Name : never) : never

type Certain<List> = ItemOf<{ [At in keyof List]: IsLiteral<List[At]> extends true ? Single<List[At]> : never }>

type Omitted<Doc, List> = List extends readonly unknown[]
  ? number extends List['length']
    ? Doc
    : Dropped<Doc, Certain<List>>
  : Doc

type ByFlags<Doc, Key, Named, Included, Excluded> = [Exclude<Included, Key>] extends [never]
  ? [Included] extends [never]
    ? Dropped<Doc, Excluded>
    : [Exclude<Named, Key>] extends [never]
      ? Kept<Doc, Named | Key>
      : Dropped<Doc, Excluded>
  : Kept<Doc, Exclude<Named | Key, Excluded>>

type Projected<Doc, Input, Given> = unknown extends Given
  ? Doc
  : Given extends readonly unknown[]
    ? Picked<Doc, Given, PrimaryKey<Doc, Input>>
    : Given extends object
      ? false extends IsLiteral<keyof Given>
        ? Doc
        : ByFlags<
            Doc,
            PrimaryKey<Doc, Input>,
            keyof Given,
            Having<Given, 1 | true | { $elemMatch: unknown }>,
            Having<Given, 0 | false>
          >
      : Doc

/** An option that is certain to be given, or `false`. Without `strictNullChecks`, `undefined` would pass for a list. */
export type Option<Options, Name extends string> = Options extends Record<Name, infer Value> ? Value : false

/** A projection that is an argument of its own takes the place of the option. */
type ProjectionIn<Options, Argument> = unknown extends Argument
  ? Option<Options, 'projection'>
  : Argument extends object
    ? Argument
    : Option<Options, 'projection'>

type Remainder<Doc, Input, Options, Projection> = Omitted<
  Picked<Projected<Doc, Input, ProjectionIn<Options, Projection>>, Option<Options, 'pick'>>,
  Option<Options, 'omit'>
>

/** What a projection, `pick` and `omit` leave of a document. In generic code it is the whole document. */
export type Narrowed<Doc, Input, Options, Projection> = WhenKnown<
  Remainder<Doc, Input, Options, Projection>,
  Remainder<Doc, Input, Options, Projection>,
  Doc
>

/** A document as a call gives it back, which had these options and this projection. */
export type Shaped<Doc, Input, Options, Projection = unknown> = [
  ProjectionIn<Options, Projection> | Option<Options, 'pick'> | Option<Options, 'omit'>,
] extends [false | null | undefined]
  ? Doc
  : Narrowed<Doc, Input, Options, Projection>

type Spread<Value> = Value extends readonly (infer Item)[] ? Item : Exclude<Value, undefined>

/** One of the values that `distinct` gives for a path. */
export type DistinctValue<Doc, Path> = false extends IsLiteral<Path> ? unknown : Spread<ValueAt<Doc, Path>>

/** The value of a top-level field. A dotted path may pass through arrays, so its value is `unknown`. */
export type FieldValue<Doc, Path> = string extends Path ? unknown : Path extends keyof Doc ? Doc[Path] : unknown
