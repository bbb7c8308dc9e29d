// The types of a database's collections, from the map that the app may give as `Database<Collections>`.
//
// Without a map no name is declared, so the signatures for declared names match no call and the others take any name.
import type { ChangesOptions } from '../../stores/changes/types.js'
import type { Collection } from '../collection.js'
import type { CollectionOptions } from '../collection-options.js'
import type { FeedChange } from '../history/types.js'
import type { Document, Id } from '../merge/compare.js'
import type { DocumentOf, InputOf, Stored, Unstored } from '../schema/inference.js'
import type { DocumentChange } from '../view/database-view.js'
import type { InIndexes } from './indexes.js'
import type { ListedOptions, MistypedIndex, MistypedOptions, NameFor } from './listed-indexes.js'
import type { Checked, Refusing } from './mistakes.js'
import type { UnkeyedInput } from './results.js'

/** The names in a map of collections. */
export type DeclaredName<Collections> = string extends keyof Collections ? never : keyof Collections & string

/** The names that a database takes: those in its map, or without one all. */
export type CollectionName<Collections> = [DeclaredName<Collections>] extends [never]
  ? string
  : DeclaredName<Collections>

/** What a collection holds and takes. In a map it is given by the type of its documents, or as a `Collection`. */
type Sides<Entry> = [Entry] extends [Collection<infer Doc, infer Input>]
  ? [Doc, Input]
  : [Stored<Extract<Entry, object>>, Unstored<Entry>]

/** An erased `Name` has no entry, so that a database fits where one with another map or none is wanted. */
type EntryIn<Collections, Name> = string extends Name ? Document : Collections[Name & keyof Collections]

/** What the collection of a declared name holds. */
export type DocumentIn<Collections, Name> = Sides<EntryIn<Collections, Name>>[0]

/** The collection of a declared name. */
export type CollectionIn<Collections, Name> = Collection<
  DocumentIn<Collections, Name>,
  Sides<EntryIn<Collections, Name>>[1]
>

/** The collection that these options open. */
export type CollectionOf<Options> = Collection<DocumentOf<Options>, InputOf<Options>>

/** Indexes are checked against the map, or without one against the schema beside them. */
type InOwnIndexes<Collections, Name, Given> = InIndexes<
  [DeclaredName<Collections>] extends [never] ? DocumentOf<Given> : DocumentIn<Collections, Name>,
  Given
>

/** Options whose indexes are checked. Every signature checks them, or a mistake would just select a looser one. */
export type OptionsIn<Collections, Name, Given> = Checked<
  CollectionOptions,
  Given,
  InOwnIndexes<Collections, Name, Given>
>

/**
 * The same, for a signature that takes its types from the options. An intersection of those with `CollectionOptions`
 * would make the compiler compare a schema of zod member by member.
 */
export type TypingOptionsIn<Collections, Name, Options> = Options &
  NoInfer<Refusing<InOwnIndexes<Collections, Name, Options>>>

/** Opens a collection. Its types come from the database's map, from the options, or from the type argument. */
export interface CollectionOpener<Collections = object> {
  <Name extends DeclaredName<Collections>, const Given = unknown>(
    name: Name,
    options?: OptionsIn<Collections, Name, Given>,
  ): Promise<CollectionIn<Collections, Name>>
  <const Options extends CollectionOptions, Name extends CollectionName<Collections> = CollectionName<Collections>>(
    name: Name,
    options: TypingOptionsIn<Collections, Name, Options>,
  ): Promise<CollectionOf<Options>>
  <Doc extends object = never, Key extends string = '_id', Name = CollectionName<Collections>>(
    name: NameFor<Doc, Name>,
    options?: ListedOptions<Doc, Key> & { primaryKey?: NoInfer<Key> },
  ): Promise<NoInfer<Collection<Stored<Doc, Key>, Unstored<Doc, Key>>>>
  <Doc extends object = never, Key extends string = '_id', Name = CollectionName<Collections>>(
    name: NameFor<Doc, Name>,
    options: ListedOptions<Doc, Key>,
  ): Promise<NoInfer<Collection<Stored<Doc, Key>, UnkeyedInput<Doc, Key>>>>
  /** @deprecated An index names a field that `Doc` does not have. */
  <Doc extends object = never, Key extends string = '_id', Name = CollectionName<Collections>>(
    name: NameFor<Doc, Name>,
    options: MistypedOptions<Doc, Key>,
  ): MistypedIndex
  <
    Doc extends object = Document,
    Key extends string = '_id',
    Name extends CollectionName<Collections> = CollectionName<Collections>,
    const Given = unknown,
  >(
    name: Name,
    options?: OptionsIn<Collections, Name, Given>,
  ): Promise<Collection<Stored<Doc, Key>, UnkeyedInput<Doc, Key>>>
}

type ChangeIn<Collections, Name> = Name extends string
  ?
      | { type: 'insert' | 'update'; collection: Name; id: Id; doc: DocumentIn<Collections, Name> }
      | { type: 'delete'; collection: Name; id: Id; doc: undefined }
  : never

/** A change in a database. With a map, `collection` tells the type of `doc`. */
export type DatabaseChange<Collections = object> = [DeclaredName<Collections>] extends [never]
  ? DocumentChange
  : ChangeIn<Collections, DeclaredName<Collections>>

type FeedChangeIn<Collections, Name> = Name extends string
  ? FeedChange<DocumentIn<Collections, Name>> & { collection: Name }
  : never

/** A change of a database's feed. With a map, `collection` tells the type of `before` and `after`. */
export type DatabaseFeedChange<Collections = object, Name = CollectionName<Collections>> = string extends Name
  ? FeedChange
  : FeedChangeIn<Collections, Name>

/** A database's `changes`. `Name` is there to be erased, as in `EntryIn`. */
export type DatabaseChanges<Collections> = <Name = CollectionName<Collections>>(
  options?: ChangesOptions,
) => AsyncGenerator<DatabaseFeedChange<Collections, NoInfer<Name>>, void>
