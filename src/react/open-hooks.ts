import { useEffect, useReducer, useState } from 'react'
import { ignore } from '../base/async/waiting.js'
import { PlaitError, toPlaitError } from '../base/errors.js'
import { warnIgnored } from '../base/options/warnings.js'
import type { Collection } from '../database/collection.js'
import type { CollectionOptions } from '../database/collection-options.js'
import { Database, type DatabaseOptions } from '../database/database.js'
import type { Document } from '../database/merge/compare.js'
import type { Stored } from '../database/schema/inference.js'
import type {
  CollectionIn,
  CollectionName,
  CollectionOf,
  DeclaredName,
  OptionsIn,
  TypingOptionsIn,
} from '../database/typing/declared.js'
import type { UnkeyedInput } from '../database/typing/results.js'
import type { Address } from '../log/format/address.js'
import type { OpenOptions } from '../peer/options.js'
import type { PlaitDB, StoreTypes } from '../peer/plaitdb.js'
import { Store } from '../stores/store.js'
import { type DocumentOptions, openDocument } from '../yjs/open.js'
import type { YjsStore } from '../yjs/yjs-store.js'
import { useSettings } from './deep-equal.js'
import { usePeer } from './provider.js'

/** What a hook has opened, or why it could not. Both are unset while it is opening. */
export type Opened<Value> = readonly [value: Value | undefined, error: PlaitError | undefined]

/** A name or an address. With neither, nothing is opened. */
export type Target = string | Address | null | undefined

/** An option of every hook that opens a store. */
export interface HookOptions {
  /** Closes the store once no component uses it. By default it stays open, and goes on syncing. */
  closeWhenUnused?: boolean
}

const OPENING: Opened<never> = [undefined, undefined]

/** How many hooks use each store, and how many are opening one. */
const users = new WeakMap<Store, number>()
const opens = new Set<Promise<unknown>>()

async function release(store: Store, closed: () => unknown, closes: boolean): Promise<void> {
  store.events.off('closed', closed)
  users.set(store, (users.get(store) ?? 1) - 1)
  if (!closes) return
  // StrictMode, or a move to another parent, mounts again at once.
  await Promise.resolve()
  await Promise.allSettled(opens)
  if (users.get(store) === 0) await store.close()
}

export function useOpened<Owner extends object, Name, Options extends object, Value>(
  owner: Owner | undefined,
  name: Name | null | undefined,
  options: Options | undefined,
  open: (owner: Owner, name: Name, options: Options | undefined) => Promise<Value>,
): Opened<Value> {
  const wanted = useSettings({ name, options })
  const [state, setState] = useState<{ owner: Owner; wanted: object; opened: Opened<Value> }>()
  useEffect(() => {
    const { name, options } = wanted
    if (!owner || name === null || name === undefined) return undefined
    const { closeWhenUnused = false, ...rest }: HookOptions = options ?? {}
    let isWanted = true
    const show = (...opened: Opened<Value>): unknown => isWanted && setState({ owner, wanted, opened })
    const closed = (): unknown => show(undefined, new PlaitError('CLOSED', 'The store was closed or dropped'))
    // StrictMode takes the first of its two effects back at once, and an open with a password takes seconds.
    const starting = Promise.resolve().then(() => (isWanted ? open(owner, name, rest as Options) : undefined))
    const opening = starting.then(
      (value) => {
        if (value instanceof Store) {
          users.set(value, (users.get(value) ?? 0) + 1)
          value.events.on('closed', closed)
        } else if (closeWhenUnused) warnIgnored('useCollection', 'closeWhenUnused')
        show(value, undefined)
        return value
      },
      (error: unknown) => void show(undefined, toPlaitError(error, 'INVALID_ARGUMENT', 'Cannot open')),
    )
    opens.add(opening)
    void opening.then(() => opens.delete(opening))
    return () => {
      isWanted = false
      opening
        .then((value) => (value instanceof Store ? release(value, closed, closeWhenUnused) : undefined))
        .catch(ignore)
    }
  }, [owner, wanted, open])
  return state && state.owner === owner && state.wanted === wanted ? state.opened : OPENING
}

const openStore = (peer: PlaitDB, name: string | Address, options?: OpenOptions): Promise<Store> =>
  peer.open(name, { create: true, ...options })

/** Opens a store by address, or by name and `type`, creating it if need be. */
export function useStore<Type extends keyof StoreTypes>(
  name: Target,
  options: OpenOptions & HookOptions & { type: Type },
): Opened<StoreTypes[Type]>
export function useStore<S extends Store = Store>(name: Target, options?: OpenOptions & HookOptions): Opened<S>
export function useStore(name: Target, options?: OpenOptions & HookOptions): Opened<Store> {
  return useOpened(usePeer(), name, options, openStore)
}

const openDatabase = <Collections extends object>(
  peer: PlaitDB,
  name: string | Address,
  options?: DatabaseOptions,
): Promise<Database<Collections>> => Database.init(name, peer, options)

/** Opens a database by name or address, creating a named one if need be. */
export function useDatabase<Collections extends object = object>(
  name: Target,
  options?: DatabaseOptions & HookOptions,
): Opened<Database<Collections>> {
  return useOpened(usePeer(), name, options, openDatabase<Collections>)
}

const openCollection = (db: Database, name: string, options?: CollectionOptions): Promise<Collection> =>
  db.initCollection<Document>(name, options)

/** Opens a collection once its database is open, creating it if need be. */
export function useCollection<
  Collections extends object,
  Name extends DeclaredName<Collections>,
  const Given = unknown,
>(
  db: Database<Collections> | undefined,
  name: Name,
  options?: OptionsIn<NoInfer<Collections>, Name, Given>,
): Opened<CollectionIn<Collections, Name>>
export function useCollection<
  const Options extends CollectionOptions,
  Collections extends object = object,
  Name extends CollectionName<Collections> = CollectionName<Collections>,
>(
  db: Database<Collections> | undefined,
  name: Name,
  options: TypingOptionsIn<Collections, Name, Options>,
): Opened<CollectionOf<Options>>
export function useCollection<
  Doc extends object = Document,
  Key extends string = '_id',
  Collections extends object = object,
  Name extends CollectionName<Collections> = CollectionName<Collections>,
  const Given = unknown,
>(
  db: Database<Collections> | undefined,
  name: Name,
  options?: OptionsIn<NoInfer<Collections>, Name, Given>,
): Opened<Collection<Stored<Doc, Key>, UnkeyedInput<Doc, Key>>>
export function useCollection(db: Database | undefined, name: string, options?: CollectionOptions): Opened<unknown> {
  return useOpened(db, name, options, openCollection)
}

/** Opens a Yjs store. It renders again when `doc` and `awareness` are replaced, so read them while rendering. */
export function useDocument(name: Target, options?: DocumentOptions & HookOptions): Opened<YjsStore> {
  return useRebuilds(useOpened(usePeer(), name, options, openDocument))
}

export function useRebuilds(opened: Opened<YjsStore>): Opened<YjsStore> {
  const [store] = opened
  const [, render] = useReducer((count: number) => count + 1, 0)
  const doc = store?.doc
  useEffect(() => {
    if (store?.doc !== doc) render()
    store?.events.on('rebuilt', render)
    return () => void store?.events.off('rebuilt', render)
  }, [store, doc])
  return opened
}
