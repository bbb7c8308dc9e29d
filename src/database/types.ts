// The shapes of what collections take.
import type { ObjectIdLike } from './engine/input.js'
import type { Document } from './merge/compare.js'
import type { CollationOptions } from './query/collation/options.js'
import type { ItemOf } from './typing/paths.js'

/** What a field of this type can be compared with. */
export type Sought<Value> =
  Value | ItemOf<Value> | null | (string extends Value | ItemOf<Value> ? RegExp | ObjectIdLike : never)

/** Conditions on one field. */
export interface Operators<Value = unknown> {
  $eq?: Sought<Value>
  $ne?: Sought<Value>
  $gt?: Sought<Value>
  $gte?: Sought<Value>
  $lt?: Sought<Value>
  $lte?: Sought<Value>
  $in?: readonly Sought<Value>[]
  $nin?: readonly Sought<Value>[]
  $not?: Operators<Value> | RegExp
  $exists?: boolean | 0 | 1
  $type?: string | number | readonly (string | number)[]
  $regex?: string | RegExp
  $options?: string
  $mod?: readonly [divisor: number, remainder: number]
  $all?: readonly unknown[]
  $elemMatch?: Document
  $size?: number
  $bitsAllSet?: number | readonly number[]
  $bitsAnySet?: number | readonly number[]
  $bitsAllClear?: number | readonly number[]
  $bitsAnyClear?: number | readonly number[]
}

type Dotted<Value = unknown> = { [path: `${string}.${string}`]: Value }

/** What to look for in the collection's text index. */
export interface TextSearch {
  /** Any of some words. It may also have a `"phrase"`, a `-word` to leave out, and a `prefix*`. */
  $search: string
  $language?: 'none'
  $caseSensitive?: false
  $diacriticSensitive?: false
}

/** Conditions in MongoDB's language. */
export type Conditions<Doc = Document> = {
  [Field in keyof Doc]?: Sought<Doc[Field]> | Operators<Doc[Field]>
} & Dotted & {
    $and?: readonly Filter<Doc>[]
    $or?: readonly Filter<Doc>[]
    $nor?: readonly Filter<Doc>[]
    $not?: Filter<Doc> | readonly Filter<Doc>[]
    $expr?: unknown
    $text?: TextSearch
    $comment?: string
  }

/** Which documents a call is about. */
export type Filter<Doc = Document> = Conditions<Doc> | ((doc: Doc) => unknown)

// To complete a text, an editor walks through the arguments of each alias in a parameter's type. `Doc` leads it into all
// of a zod schema, which takes seconds. So `Projection` and `distinct` spell this type out, and checks are in `NoInfer`.

/** A field of a document, or a dotted path into one. */
export type FieldName<Doc = Document> = (keyof Doc & string) | `${string}.${string}`

type Each<Doc, Value> = { [Field in keyof Doc]?: Value } & Dotted<Value>
type Values<Doc> = Partial<Doc> & Dotted
type Items<Doc, Modifiers> = {
  [Field in keyof Doc]?: unknown extends Doc[Field] ? unknown : Additions<Doc[Field], Modifiers>
} & Dotted

/** An item to add to an array, or several. */
export type Additions<Value, Modifiers> = ItemOf<Value> | ({ $each: readonly ItemOf<Value>[] } & Modifiers)

/** What `$push` takes beside `$each`. */
export type PushModifiers = { $position?: number; $slice?: number; $sort?: 1 | -1 | Record<string, 1 | -1> }

/** Changes in MongoDB's language. */
export interface UpdateOperators<Doc = Document> {
  $set?: Values<Doc>
  $setOnInsert?: Values<Doc>
  $unset?: Record<string, unknown>
  $inc?: Each<Doc, number | bigint>
  $mul?: Each<Doc, number | bigint>
  $min?: Values<Doc>
  $max?: Values<Doc>
  $rename?: Record<string, string>
  $currentDate?: Each<Doc, true | { $type: 'date' }>
  $push?: Items<Doc, PushModifiers>
  $addToSet?: Items<Doc, unknown>
  $pull?: Each<Doc, unknown>
  $pullAll?: Each<Doc, readonly unknown[]>
  $pop?: Each<Doc, 1 | -1>
}

/** Operators, fields to merge in, or the stages of a pipeline. */
export type Update<Doc = Document> = UpdateOperators<Doc> | Values<Doc> | readonly Document[]

/** The fields to keep, or those to leave out. */
export type Projection<Doc = Document> =
  | Each<Doc, 0 | 1 | boolean | { $slice: number | readonly [number, number] } | { $elemMatch: Document }>
  | readonly ((keyof Doc & string) | `${string}.${string}`)[]

/** The fields to sort by, first to last. */
export type Sort<Doc = Document> = Each<Doc, 1 | -1 | 'asc' | 'desc'>

/** Which fields of each document a call gives back. */
export interface ResultOptions<Doc = Document> {
  projection?: Projection<Doc> | null
  /** Exactly these fields. */
  pick?: readonly FieldName<Doc>[]
  /** All but these. */
  omit?: readonly FieldName<Doc>[]
}

/** How a call compares text, and the variables of its expressions. */
export interface CompareOptions {
  /** Compares text without regard to case. The default is the collection's `nocase`. */
  nocase?: boolean
  /** Compares text as a language does. The default is the collection's `collation`. */
  collation?: CollationOptions
  /** The values of `$$name`. */
  let?: Document
}

/** How documents are matched, and which comes first. */
export interface MatchOptions<Doc = Document> extends ResultOptions<Doc>, CompareOptions {
  /** The default is the order of insertion, or the best first for a search. */
  sort?: Sort<Doc>
}

/** The options of `page`. */
export interface PageOptions<Doc = Document> extends MatchOptions<Doc> {
  /** The default is 100. */
  limit?: number
  /** The `next` of the page before. */
  after?: string | null | undefined
}

/** The options of `count`. */
export type CountOptions = Pick<FindOptions, 'skip' | 'limit' | keyof CompareOptions>

/** Whether many writes succeed or fail together. */
export interface OrderOptions {
  /** With `false`, those that fail do not stop the others. */
  ordered?: boolean
}

type OnMatches<Doc> = { filter: Filter<Doc> } & CompareOptions
type OnFirstMatch<Doc> = OnMatches<Doc> & { sort?: Sort<Doc> }
type Updating<Doc> = { update: Update<Doc> } & Pick<UpdateOptions, 'upsert' | 'arrayFilters'>

/** One write of `bulkWrite`. */
export type BulkOperation<Doc = Document, Input = Document> =
  | { insertOne: { document: Input } }
  | { updateOne: OnFirstMatch<Doc> & Updating<Doc> }
  | { updateMany: OnMatches<Doc> & Updating<Doc> }
  | { replaceOne: OnFirstMatch<Doc> & { replacement: Input; upsert?: boolean } }
  | { deleteOne: OnFirstMatch<Doc> }
  | { deleteMany: OnMatches<Doc> }

/** The options of `find` and the other queries. */
export interface FindOptions<Doc = Document> extends MatchOptions<Doc> {
  skip?: number
  /** As in MongoDB, 0 is no limit. */
  limit?: number
}

/** The options of the updates. */
export interface UpdateOptions<Doc = Document> extends MatchOptions<Doc> {
  /** Inserts a document if none matches. */
  upsert?: boolean
  /** The conditions that `$[name]` in a path refers to. */
  arrayFilters?: readonly Document[]
  /** The default is `'after'`. */
  returnDocument?: 'before' | 'after'
}
