// How an argument is checked. `Filter` and the like take any dotted name with any value, since a computed key has no
// other type to go by. So a method also infers the type of what it was given, and looks for mistakes in that.
//
// - A search for mistakes gives `unknown` if there is none, and the parameter is then exactly the plain type.
// - Otherwise it gives the shape of the argument with only the wrong parts, each with the type that it should have had.
//   The compiler then reports the error at that part.
// - Only what cannot be right is a mistake. A name or a value that is too wide to tell, such as `string`, passes.
import type { ObjectIdLike } from '../engine/input.js'
import type { Capture, WhenKnown } from './generic.js'
import type { IsLiteral, ItemOf, PathUse, Scalar, ValueAt } from './paths.js'

/** No value has this type. It puts a message in the compiler's error. */
export interface Mistake<Message extends string> {
  readonly mistake: Message
}

/** Refuses an argument that has these mistakes. In generic code it refuses nothing. */
export type Refusing<Mistakes> = WhenKnown<Mistakes, Mistakes, unknown>

/** A parameter of the type `Plain`, whose argument is inferred as `Given` and must have none of the `Mistakes`. */
export type Checked<Plain, Given, Mistakes> = (Plain & Refusing<Mistakes>) | Capture<Given, Plain>

type WrongKeys<Parts> = { [Key in keyof Parts]-?: unknown extends Parts[Key] ? never : Key }[keyof Parts]

/** Those parts of an object that have a mistake. */
export type InParts<Parts> = [WrongKeys<Parts>] extends [never] ? unknown : Pick<Parts, WrongKeys<Parts>>

type Wrong<Mistakes> = unknown extends Mistakes ? never : Mistakes

/** A list of mistakes, if any of its items is one. */
export type InItems<Items> = Items extends readonly unknown[]
  ? [ItemOf<{ [At in keyof Items]: Wrong<Items[At]> }>] extends [never]
    ? unknown
    : Readonly<Items>
  : unknown

/** The names that an object is known to have. */
export type NamesIn<Given> = keyof { [Name in keyof Given as IsLiteral<Name> extends true ? Name : never]: 1 } &
  keyof Given &
  string

/** The mistake of naming a path that does not exist. */
export type NoField<Path> = Mistake<`There is no field ${Path & string}`>

/** The mistake in a field's name. */
export type InName<Doc, Path, Use extends PathUse = 'query'> =
  false extends IsLiteral<Path> ? unknown : [ValueAt<Doc, Path, Use>] extends [never] ? NoField<Path> : unknown

/** The mistakes in a list of names. */
export type InNames<Doc, Paths, Use extends PathUse = 'query'> = InItems<{
  [At in keyof Paths]: InName<Doc, Paths[At], Use>
}>

/** The mistakes in the keys of an object. */
export type InKeys<Doc, Given, Use extends PathUse = 'query'> = InParts<{
  [Path in NamesIn<Given>]: InName<Doc, Path, Use>
}>

/** Counts the levels of a search, which ends in a recursive type only because it stops at `TooDeep`. */
export type Deeper<Depth extends unknown[]> = [...Depth, 1]

/** The level below which nothing is checked. */
export type TooDeep = { length: 6 }

type Needed<Wanted> = keyof {
  [Name in keyof Wanted as Record<never, 1> extends Pick<Wanted, Name> ? never : Name]: 1
}

type MembersFit<Given, Wanted, Depth extends unknown[]> = Wanted extends Scalar | readonly unknown[]
  ? false
  : Needed<Wanted> extends keyof Given
    ? false extends {
        [Name in NamesIn<Given>]: Name extends keyof Wanted ? Fits<Given[Name], Wanted[Name], Depth> : false
      }[NamesIn<Given>]
      ? false
      : true
    : false

type ItemsFit<Given, Wanted, Depth extends unknown[]> = Wanted extends readonly (infer Item)[]
  ? false extends ItemOf<{ [At in keyof Given]: Fits<Given[At], Item, Depth> }>
    ? false
    : true
  : false

type Unbranded<Wanted> = Wanted extends object
  ? Wanted extends string
    ? string
    : Wanted extends number
      ? number
      : Wanted
  : Wanted

type ScalarFits<Given, Wanted> =
  Given extends Unbranded<Wanted> ? true : [Extract<Wanted, Given>] extends [never] ? false : true

type EachFits<Given, Wanted, Depth extends unknown[]> = Given extends Wanted
  ? true
  : Given extends Scalar
    ? ScalarFits<Given, Wanted>
    : Given extends ObjectIdLike
      ? ScalarFits<string, Wanted>
      : Given extends readonly unknown[]
        ? ItemsFit<Given, Wanted, Depth>
        : [keyof Given] extends [never]
          ? true
          : MembersFit<Given, Wanted, Depth>

/** Whether a value can be of the wanted type. A variable widens `'open'` to `string`, so to be assignable is too much. */
type Fits<Given, Wanted, Depth extends unknown[]> = unknown extends Given
  ? true
  : [Given] extends [never]
    ? true
    : Depth extends TooDeep
      ? true
      : true extends EachFits<Given, Wanted, Deeper<Depth>>
        ? true
        : false

/** The mistake in a value. */
export type InValue<Given, Wanted> = Fits<Given, Wanted, []> extends true ? unknown : Wanted
