// The mistakes that the definition of an index can have.
import type { InItems, InName, InParts, NamesIn } from './mistakes.js'

/** Names that an index can have although the type of the documents may not list them. */
export type Implied = '_id' | 'createdAt' | 'updatedAt' | '__version' | '$**'

type InField<Doc, Path> = [Path] extends [Implied] ? unknown : InName<Doc, Path>

/** The mistakes in the fields of an index, in any of their three forms. */
export type InIndexFields<Doc, Given> = [Given] extends [string]
  ? InField<Doc, Given>
  : Given extends readonly unknown[]
    ? InItems<{ [At in keyof Given]: InField<Doc, Given[At]> }>
    : InParts<{ [Path in NamesIn<Given>]: InField<Doc, Path> }>

type InIndex<Doc, Given> = Given extends { fields: infer Fields extends string | object }
  ? InParts<{ fields: InIndexFields<Doc, Fields> }>
  : InIndexFields<Doc, Given>

type InIndexList<Doc, Given> = InItems<{ [At in keyof Given]: InIndex<Doc, Given[At]> }>

/** The mistakes in the indexes of a collection's options, and in those of a declared schema among them. */
export type InIndexes<Doc, Given> = InParts<{
  [Name in NamesIn<Given>]: Name extends 'indexes' | 'unique'
    ? InIndexList<Doc, Given[Name]>
    : Name extends 'schema'
      ? Given[Name] extends { indexes: infer Indexes }
        ? InParts<{ indexes: InIndexList<Doc, Indexes> }>
        : unknown
      : unknown
}>
