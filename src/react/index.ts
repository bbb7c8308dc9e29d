export {
  useAccount,
  useDeviceLinks,
  useDevices,
  useInvites,
  useMembers,
  useRemoved,
  useWorkspace,
  useWorkspaceStores,
  useWorkspaces,
} from './account-hooks.js'
export { type FileState, useFile } from './file-hook.js'
export { type HookOptions, type Opened, useCollection, useDatabase, useDocument, useStore } from './open-hooks.js'
export { PlaitProvider, type PlaitProviderProps, usePeer } from './provider.js'
export { useLiveQuery, usePeerStatus, useSelector, useSyncStatus } from './watch-hooks.js'
export { useWorkspaceDatabase, useWorkspaceDocument, useWorkspaceStore } from './workspace-store-hooks.js'
