// The check of the indexes in `initCollection<Doc>(name, options)`.
//
// Once a call has a type argument, the compiler infers no other, so there is no `Given` to search for mistakes. And a
// parameter cannot refuse `'nmae'` while it takes a `string`, as it must. So the call's signatures sort the options:
//
// 1. `ListedOptions` have only names that `Doc` lists.
// 2. `MistypedOptions` also have other words, but no `string`. That signature returns what cannot be awaited.
// 3. All others pass unchecked.
//
// In the first two, `Doc` is `never` unless it is given, and then they match nothing. Nor do they in generic code.
import type { CollectionOptions } from '../collection-options.js'
import type { IndexOptions } from '../index-options.js'
import type { Implied } from './indexes.js'
import type { Deeper, Mistake } from './mistakes.js'
import type { ItemOf, Scalar } from './paths.js'

type Anything<Name extends string> = Name | `${Name}.${string}`

type Below<Name extends string, Value, Depth extends unknown[]> = Depth extends { length: 2 }
  ? Anything<Name>
  : Name | `${Name}.${Paths<Value, Deeper<Depth>>}`

type PathsOfItems<Item, Depth extends unknown[]> =
  Anything<`${number}`> | Paths<Exclude<Item | ItemOf<Item>, readonly unknown[]>, Depth>

/** The paths of a type. Only their first three steps are listed, so that a recursive type has an end. */
type Paths<Value, Depth extends unknown[] = []> = unknown extends Value
  ? string
  : Value extends Scalar
    ? never
    : Value extends readonly (infer Item)[]
      ? PathsOfItems<Item, Depth>
      : [keyof Value] extends [never]
        ? string
        : { [Name in keyof Value]-?: Below<`${Name & (string | number)}`, Value[Name], Depth> }[keyof Value]

type Letters<Text, Found = never> = Text extends `${infer First}${infer Rest}` ? Letters<Rest, Found | First> : Found
type Letter = Letters<'abcdefghijklmnopqrstuvwxyz'>

/** A name that is written out, and neither `string` nor a template that starts or ends with a variable. */
type Word = `${Letter}${string}${Letter}`

type Fields<Name extends string> = Name | readonly Name[] | { readonly [Field in Name]?: 1 | -1 | 'text' }
type Specs<Name extends string> = readonly (Fields<Name> | ({ fields: Fields<Name> } & IndexOptions))[]

interface Naming<Name> extends Omit<CollectionOptions, 'indexes' | 'unique'> {
  indexes?: Specs<Name & string>
  unique?: Specs<Name & string>
}

/** The name of a collection whose `Doc` was given. */
export type NameFor<Doc, Name> = [Doc] extends [never] ? never : Name

/** Options whose indexes name only fields of `Doc`. */
export type ListedOptions<Doc, Key> = NoInfer<Naming<Paths<Doc> | Key | Implied>>

/** Options whose indexes are all written out. */
export type MistypedOptions<Doc, Key> = NoInfer<Naming<Paths<Doc> | Key | Implied | Word>>

/** It has a `then` but is no promise, so the compiler refuses to await it. */
export interface MistypedIndex {
  then(mistake: Mistake<'An index names a field that the type of the documents does not have'>): never
}
