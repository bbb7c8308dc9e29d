// The mistakes that a filter, an update or the options of a call can have, and the parameters that refuse them.
import type { ObjectIdLike } from '../engine/input.js'
import type { Additions, Filter, Operators, Projection, PushModifiers, Sought, Update } from '../types.js'
import type {
  Checked,
  Deeper,
  InItems,
  InKeys,
  InNames,
  InParts,
  InValue,
  Mistake,
  NamesIn,
  NoField,
  TooDeep,
} from './mistakes.js'
import type { ItemOf, Scalar, ValueAt } from './paths.js'

type DottedName = `${string}.${string}`

/** An object with any dotted key is a `Filter` or the like by declaration, or has a computed key. */
type IsOpen<Given> = unknown extends Given ? true : DottedName extends keyof Given ? true : false

type InItemMatch<Value, Given, Depth extends unknown[]> = Given extends { $elemMatch: infer Match }
  ? [Exclude<ItemOf<Value>, Scalar>] extends [never]
    ? unknown
    : InParts<{ $elemMatch: InFilter<ItemOf<Value>, Match, string, Deeper<Depth>> }>
  : unknown

type Widened<Value> = Value extends string ? string : Value extends number | bigint ? number | bigint : Value
type Alike<Value> = Value extends string
  ? RegExp
  : number extends Value
    ? bigint
    : bigint extends Value
      ? number
      : never
type RangeOperator = '$gt' | '$gte' | '$lt' | '$lte' | '$not'

/** Numbers compare with bigints and text with patterns, and a bound need not be one of the field's own values. */
type Comparable<Value, Given> = [keyof Given & RangeOperator] extends [never]
  ? Value | Alike<Value | ItemOf<Value>>
  : Value | Widened<Value | ItemOf<Value>>

type Condition<Value> = Sought<Value> | Operators<Value>

type InComparison<Value, Given> =
  unknown extends InValue<Given, Condition<Comparable<Value, Given>>> ? unknown : Sought<Value> | Operators<Value>

/** To ask whether a field is there makes sense for one that the type has lost. */
type AsksForPresence<Given> = [Given] extends [{ $exists: unknown } | { $type: unknown }] ? true : false

type InCondition<Value, Path, Given, Depth extends unknown[]> = [Value] extends [never]
  ? AsksForPresence<Given> extends true
    ? unknown
    : NoField<Path>
  : InComparison<Value, Given> & InItemMatch<Value, Given, Depth>

type InFilters<Doc, Given, Paths, Depth extends unknown[]> = Given extends readonly unknown[]
  ? InItems<{ [At in keyof Given]: InFilter<Doc, Given[At], Paths, Depth> }>
  : InFilter<Doc, Given, Paths, Depth>

/** `Paths` are the names to check. `Filter` itself checks those without a dot, except within `$elemMatch`. */
export type InFilter<Doc, Given, Paths = DottedName, Depth extends unknown[] = []> = Depth extends TooDeep
  ? unknown
  : IsOpen<Given> extends true
    ? unknown
    : InParts<{
        [Path in NamesIn<Given>]: Path extends '$and' | '$or' | '$nor' | '$not'
          ? InFilters<Doc, Given[Path], Paths, Deeper<Depth>>
          : Path extends `$${string}`
            ? unknown
            : Path extends Paths
              ? InCondition<ValueAt<Doc, Path>, Path, Given[Path], Depth>
              : InItemMatch<ValueAt<Doc, Path>, Given[Path], Depth>
      }>

/** What the field of an operator must be able to hold. */
interface Needs {
  $inc: [number | bigint, 'a number']
  $mul: [number | bigint, 'a number']
  $currentDate: [Date, 'a date']
  $push: [readonly unknown[], 'an array']
  $addToSet: [readonly unknown[], 'an array']
  $pull: [readonly unknown[], 'an array']
  $pullAll: [readonly unknown[], 'an array']
  $pop: [readonly unknown[], 'an array']
}

/** What an operator takes for a field of this type. */
interface Operands<Value> {
  $set: Value | undefined
  $setOnInsert: Value | undefined
  $min: Value | undefined
  $max: Value | undefined
  $push: Additions<Value, PushModifiers> | undefined
  $addToSet: Additions<Value, unknown> | undefined
  $pullAll: readonly ItemOf<Value>[] | undefined
}

type InPull<Item, Given> = Given extends undefined
  ? unknown
  : Given extends Scalar | ObjectIdLike | readonly unknown[]
    ? InComparison<Item, Given>
    : [Exclude<Item, Scalar>] extends [never]
      ? InComparison<Item, Given>
      : InFilter<Item, Given, string>

type InOperand<Operator, Value, Given> = Operator extends keyof Operands<Value>
  ? InValue<Given, Operands<Value>[Operator]>
  : Operator extends '$pull'
    ? InPull<ItemOf<Value>, Given>
    : unknown

/** `unknown`, `object` and `{}` do not tell what a field holds. */
type IsVague<Value> = unknown extends Value
  ? true
  : Value extends object
    ? [keyof Value] extends [never]
      ? true
      : false
    : false

type InChange<Operator, Value, Path extends string, Given> =
  true extends IsVague<Value>
    ? unknown
    : [Value] extends [never]
      ? Path extends DottedName
        ? NoField<Path>
        : unknown
      : Operator extends keyof Needs
        ? [Extract<Value, Needs[Operator][0]>] extends [never]
          ? Mistake<`${Operator} needs ${Needs[Operator][1]}, and ${Path} is not one`>
          : InOperand<Operator, Value, Given>
        : Path extends DottedName
          ? InOperand<Operator, Value, Given>
          : unknown

type InChanges<Doc, Operator, Given> = {
  [Path in NamesIn<Given>]: InChange<Operator, ValueAt<Doc, Path, 'update'>, Path, Given[Path]>
}

/** `$unset` and `$rename` are not checked, since they are how a field that has left the type leaves the documents. */
export type InUpdate<Doc, Given> = Given extends readonly unknown[]
  ? unknown
  : InParts<{
      [Name in NamesIn<Given>]: Name extends keyof Needs | keyof Operands<unknown>
        ? IsOpen<NonNullable<Given[Name]>> extends true
          ? unknown
          : InParts<InChanges<Doc, Name, Given[Name]>>
        : InChange<'$set', ValueAt<Doc, Name, 'update'>, Name, Given[Name]>
    }>

/** The mistakes in a projection, or in a list of the fields to keep. */
export type InProjection<Doc, Given> = Given extends readonly unknown[]
  ? InNames<Doc, Given, 'projection'>
  : InKeys<Doc, Pick<Given, NamesIn<Given> & DottedName>, 'projection'>

/** The mistakes in the options of a call, or in any other object that holds filters, updates and names. */
export type InOptions<Doc, Given> = InParts<{
  [Name in NamesIn<Given>]: Name extends 'sort'
    ? InKeys<Doc, Pick<Given[Name], NamesIn<Given[Name]> & DottedName>>
    : Name extends 'projection' | 'pick' | 'omit'
      ? InProjection<Doc, Given[Name]>
      : Name extends 'filter' | 'query'
        ? InFilter<Doc, Given[Name]>
        : Name extends 'update' | 'data'
          ? InUpdate<Doc, Given[Name]>
          : Name extends 'cursor' | `${'update' | 'replace' | 'delete'}${'One' | 'Many'}`
            ? InOptions<Doc, Given[Name]>
            : unknown
}>

/** A filter whose dotted paths are checked. */
export type CheckedFilter<Doc, Given> = Checked<Filter<Doc>, Given, InFilter<Doc, Given>>

/** An update whose dotted paths and operators are checked. */
export type CheckedUpdate<Doc, Given> = Checked<Update<Doc>, Given, InUpdate<Doc, Given>>

/** A projection whose dotted paths are checked. */
export type CheckedProjection<Doc, Given> = Checked<Projection<Doc>, Given, InProjection<Doc, Given>> | null

/** Options whose dotted paths are checked. */
export type CheckedOptions<Plain, Doc, Given> = Checked<Plain, Given, InOptions<Doc, Given>>

/** A list of writes whose filters and updates are checked. */
export type CheckedWrites<Write, Doc, Given> = Checked<
  readonly Write[],
  Given,
  InItems<{ [At in keyof Given]: InOptions<Doc, Given[At]> }>
>
