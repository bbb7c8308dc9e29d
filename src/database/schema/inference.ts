// The types of a collection's documents, from its options.
import type { StandardSchemaV1 } from '@standard-schema/spec'
import type { ObjectIdLike } from '../engine/input.js'
import type { Document } from '../merge/compare.js'

type Flat<T> = { [Key in keyof T]: T[Key] } & {}

interface Primitives {
  string: string
  number: number
  integer: number
  bigint: bigint
  boolean: boolean
  date: Date
  bytes: Uint8Array
  null: null
}

/** `Filled` is whether defaults have been filled in. */
type Named<Type, Schema, Filled> = Type extends keyof Primitives
  ? Primitives[Type]
  : Type extends 'array'
    ? (Schema extends { items: infer Item } ? Declared<Item, Filled> : unknown)[]
    : Fields<Schema, Filled>

type Declared<Schema, Filled> = Schema extends { enum: readonly (infer Option)[] }
  ? Option
  : Schema extends { type: infer Type }
    ? Named<Type extends readonly (infer One)[] ? One : Type, Schema, Filled>
    : unknown

type Having<Properties, Mark> = {
  [Key in keyof Properties]: Properties[Key] extends Mark ? Key : never
}[keyof Properties]

type Demanded<Schema, Properties> =
  Having<Properties, { required: true }> | (Schema extends { required: readonly (infer Field)[] } ? Field : never)

type Present<Schema, Properties, Filled> = Filled extends true
  ? Demanded<Schema, Properties> | Having<Properties, { default: unknown }>
  : Exclude<Demanded<Schema, Properties>, Having<Properties, { default: unknown }>>

type Fields<Schema, Filled> = Schema extends { properties: infer Properties }
  ? Flat<
      { -readonly [Key in keyof Properties]?: Declared<Properties[Key], Filled> } & {
        [Key in keyof Properties & Present<Schema, Properties, Filled>]: Declared<Properties[Key], Filled>
      }
    >
  : Document

type KeyOf<Options> = Options extends
  | { primaryKey: infer Key extends string }
  | { schema: { primaryKey: infer Key extends string } }
  ? Key
  : '_id'

type Stamps<Options> = Options extends { timestamps: true } ? { createdAt: Date; updatedAt: Date } : unknown

type Body<Options, Filled> = Options extends { schema: infer Schema }
  ? Schema extends StandardSchemaV1
    ? Filled extends true
      ? StandardSchemaV1.InferOutput<Schema>
      : StandardSchemaV1.InferInput<Schema>
    : Fields<Schema, Filled>
  : Document

type IdOf<Doc, Key> = Key extends keyof Doc ? (unknown extends Doc[Key] ? string : NonNullable<Doc[Key]>) : string

/** A document as it is stored, with its primary key. */
export type Stored<Doc, Key extends string = '_id'> = Doc & { [Field in Key]: IdOf<Doc, Key> }

/** A document as it is inserted, whose primary key can be generated. */
export type Unstored<Doc, Key extends string = '_id'> = Doc extends unknown
  ? { [Field in keyof Doc as Field extends Key ? never : Field]: Doc[Field] } & {
      [Field in Key]?: (Key extends keyof Doc ? Doc[Key] : string | number) | ObjectIdLike
    }
  : never

/** What a collection with these options holds. */
export type DocumentOf<Options> = Stored<Body<Options, true> & Stamps<Options>, KeyOf<Options>>

/** What a collection with these options takes. */
export type InputOf<Options> = Options extends { timestamps: true }
  ? Unstored<Omit<Body<Options, false>, 'createdAt' | 'updatedAt'> & Partial<Stamps<Options>>, KeyOf<Options>>
  : Unstored<Body<Options, false>, KeyOf<Options>>
