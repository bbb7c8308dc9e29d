import { useCallback, useMemo, useRef, useSyncExternalStore } from 'react'
import { ignore } from '../base/async/waiting.js'
import { hasCode } from '../base/errors.js'
import type { Collection } from '../database/collection.js'
import type { Document } from '../database/merge/compare.js'
import type { Filter, FindOptions } from '../database/types.js'
import type { CheckedFilter, CheckedOptions } from '../database/typing/arguments.js'
import type { Shaped } from '../database/typing/results.js'
import type { PeerStatus } from '../peer/plaitdb.js'
import type { SyncStatus } from '../stores/event-types.js'
import type { Store } from '../stores/store.js'
import { isDeepEqual } from './deep-equal.js'
import { usePeer } from './provider.js'

const unset = (): undefined => undefined

/** The events of a store, a peer, an account or a workspace. */
type Events = Record<'on' | 'off', (name: never, listener: () => void) => unknown>

/** The `subscribe` function for `useSyncExternalStore`. `names` must be the same array in each render. */
export function useEvents(events: Events | undefined, names: readonly string[]): (changed: () => void) => () => void {
  return useCallback(
    (changed) => {
      for (const name of names) events?.on(name as never, changed)
      return () => {
        for (const name of names) events?.off(name as never, changed)
      }
    },
    [events, names],
  )
}

/** Only a Yjs store has `edit`. */
const CHANGES = ['change', 'replicated', 'updated', 'edit']
const STATUS = ['status', 'closed']
const PEER_STATUS = ['status']

/** What `select` makes of a store, or of its access. It renders again only when that changes in content. */
export function useSelector<S extends Pick<Store, 'address'>, Value>(
  store: S | undefined,
  select: (store: S) => Value,
): Value | undefined {
  const listen = useEvents((store as Store | undefined)?.events, CHANGES)
  const last = useRef<{ store?: S; select?: unknown; value?: Value }>({})
  const subscribe = useCallback(
    (changed: () => void) => {
      const outdate = (): void => {
        last.current = { value: last.current.value }
      }
      // It may have changed since the render.
      outdate()
      return listen(() => {
        outdate()
        changed()
      })
    },
    [listen],
  )
  const read = (): Value | undefined => {
    const known = last.current
    if (known.store === store && known.select === select) return known.value
    const value = store && select(store)
    last.current = { store, select, value: isDeepEqual(known.value, value) ? known.value : value }
    return last.current.value
  }
  return useSyncExternalStore(subscribe, read, unset)
}

/** Whether a peer is level with this device. It is `'offline'` until the store is open. */
export function useSyncStatus(store: Pick<Store, 'status'> | undefined): SyncStatus {
  const read = (): SyncStatus => store?.status ?? 'offline'
  return useSyncExternalStore(useEvents((store as Store | undefined)?.events, STATUS), read, read)
}

/** Whether the peer has a connection. */
export function usePeerStatus(): PeerStatus {
  const peer = usePeer()
  const read = (): PeerStatus => peer.status
  return useSyncExternalStore(useEvents(peer.events, PEER_STATUS), read, read)
}

/** The new list, with the earlier objects for all that has stayed the same. */
export function sharing<Doc>(earlier: Doc[] | undefined, docs: Doc[], primaryKey: string): Doc[] {
  const idOf = (doc: Doc, at: number): unknown => (doc as Document)[primaryKey] ?? at
  const known = new Map(earlier?.map((doc, at) => [idOf(doc, at), doc]))
  const shared = docs.map((doc, at) => {
    const old = known.get(idOf(doc, at))
    return isDeepEqual(old, doc) ? (old as Doc) : doc
  })
  return earlier?.length === shared.length && shared.every((doc, at) => doc === earlier[at]) ? earlier : shared
}

/**
 * The documents that match, or `undefined` until the collection is open. It renders again only when they change, and
 * one that has not keeps its object.
 */
export function useLiveQuery<Doc extends object, Input extends object, const F = unknown, const O = unknown>(
  collection: Collection<Doc, Input> | undefined,
  filter?: CheckedFilter<NoInfer<Doc>, F>,
  options?: CheckedOptions<NoInfer<FindOptions<Doc>>, NoInfer<Doc>, O>,
): Shaped<Doc, Input, O>[] | undefined
export function useLiveQuery<Doc extends object, Input extends object>(
  collection: Collection<Doc, Input> | undefined,
  filter?: Filter<Doc>,
  options?: FindOptions<Doc>,
): unknown[] | undefined {
  const asked = useRef({ filter, options })
  if (!isDeepEqual(asked.current, { filter, options })) asked.current = { filter, options }
  const query = asked.current
  const last = useRef<Doc[]>(undefined)
  const [subscribe, read] = useMemo(() => {
    let docs: Doc[] | undefined
    const watch = (changed: () => void): (() => void) => {
      const take = (found: Doc[]): void => {
        docs = sharing(docs ?? last.current, found, collection?.primaryKey ?? '')
        last.current = docs
        changed()
      }
      try {
        return collection?.subscribe(query.filter ?? {}, take, query.options) ?? ignore
      } catch (error) {
        if (hasCode(error, 'CLOSED')) return ignore
        throw error
      }
    }
    // The first render has the matches already, so a new filter shows no gap.
    watch(ignore)()
    return [watch, () => docs]
  }, [collection, query])
  return useSyncExternalStore(subscribe, read, unset)
}
