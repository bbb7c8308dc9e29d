// What a dotted path reaches in a type. A path is followed step by step, and no list of a type's paths is ever made. So
// the cost follows the length of the path and not the size of the type, and a recursive type needs no limit.

/** Values that a path cannot enter. */
export type Scalar = string | number | bigint | boolean | null | undefined | Date | RegExp | Uint8Array

/** The items of an array. */
export type ItemOf<Value> = Value extends readonly (infer Item)[] ? Item : never

/** The keys of each member of a union. */
export type KeysOf<Value> = Value extends unknown ? keyof Value : never

/** Whether a name is one known text, and not `string` or a pattern. */
export type IsLiteral<Name> = Name extends string ? (Record<never, 1> extends Record<Name, 1> ? false : true) : false

/** A query names an item or passes through an array, an update must name an item, and a projection cannot. */
export type PathUse = 'query' | 'update' | 'projection'

type Member<Value, Name> = unknown extends Value
  ? unknown
  : Value extends Scalar | readonly unknown[]
    ? never
    : Name extends keyof Value
      ? Value[Name]
      : [keyof Value] extends [never]
        ? unknown
        : Name extends `${infer Key extends keyof Value & number}`
          ? Value[Key]
          : never

type InArray<Item, Name, Use> = Use extends 'update'
  ? Name extends `${number}` | '$' | `$[${string}]`
    ? Item
    : never
  : Use extends 'query'
    ? (Name extends `${number}` ? Item : never) | Member<Item, Name>
    : Member<Item | ItemOf<Item> | ItemOf<ItemOf<Item>>, Name>

type Step<Value, Name, Use> = Value extends readonly (infer Item)[] ? InArray<Item, Name, Use> : Member<Value, Name>

/** The type at a path. It is `never` if there is no such path, and `unknown` if the type does not say. */
export type ValueAt<Value, Path, Use extends PathUse = 'query'> = Path extends `${infer Name}.${infer Rest}`
  ? ValueAt<Step<Value, Name, Use>, Rest, Use>
  : Step<Value, Path, Use>
