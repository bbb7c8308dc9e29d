import type { Workspace, WorkspaceDatabaseOptions, WorkspaceStoreOptions } from '../accounts/workspace.js'
import type { Database } from '../database/database.js'
import type { StoreTypes } from '../peer/plaitdb.js'
import { STORE_CLASS } from '../peer/store-types.js'
import type { Store } from '../stores/store.js'
import { addYjsType, TYPE } from '../yjs/open.js'
import { YjsStore } from '../yjs/yjs-store.js'
import { type HookOptions, type Opened, useOpened, useRebuilds } from './open-hooks.js'

/** With no name, nothing is opened. */
type Name = string | null | undefined

function openStore(workspace: Workspace, name: string, options?: WorkspaceStoreOptions): Promise<Store> {
  const { type, ...rest } = options ?? {}
  return workspace.store(name, type as string, rest)
}

/** Opens a workspace's store by name and `type`, creating it if need be. */
export function useWorkspaceStore<Type extends keyof StoreTypes>(
  workspace: Workspace | undefined,
  name: Name,
  options: WorkspaceStoreOptions & HookOptions & { type: Type },
): Opened<StoreTypes[Type]>
export function useWorkspaceStore<S extends Store = Store>(
  workspace: Workspace | undefined,
  name: Name,
  options: WorkspaceStoreOptions & HookOptions & { type: string },
): Opened<S>
export function useWorkspaceStore(
  workspace: Workspace | undefined,
  name: Name,
  options: WorkspaceStoreOptions,
): Opened<Store> {
  return useOpened(workspace, name, options, openStore)
}

const openDatabase = (workspace: Workspace, name: string, options?: WorkspaceDatabaseOptions): Promise<Database> =>
  workspace.database(name, options)

/** Opens a workspace's database by name, creating it if need be. */
export function useWorkspaceDatabase<Collections extends object = object>(
  workspace: Workspace | undefined,
  name: Name,
  options?: WorkspaceDatabaseOptions & HookOptions,
): Opened<Database<Collections>> {
  return useOpened(workspace, name, options, openDatabase) as Opened<Database<Collections>>
}

function openDocument(workspace: Workspace, name: string, options?: WorkspaceStoreOptions): Promise<YjsStore> {
  addYjsType()
  return workspace.store<YjsStore>(name, TYPE, { ...options, [STORE_CLASS]: YjsStore })
}

/** Opens a workspace's Yjs store by name, creating it if need be. It renders again as `useDocument` does. */
export function useWorkspaceDocument(
  workspace: Workspace | undefined,
  name: Name,
  options?: WorkspaceStoreOptions & HookOptions & { batchMs?: number },
): Opened<YjsStore> {
  return useRebuilds(useOpened(workspace, name, options, openDocument))
}
