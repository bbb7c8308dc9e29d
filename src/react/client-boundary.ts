// What `plaitdb/react` is to a server component, which can thus render `PlaitProvider`. The directive has a file of its
// own, since bundlers that know nothing of server components warn about it.
'use client'

export {
  PlaitProvider,
  useAccount,
  useCollection,
  useDatabase,
  useDeviceLinks,
  useDevices,
  useDocument,
  useFile,
  useInvites,
  useLiveQuery,
  useMembers,
  usePeer,
  usePeerStatus,
  useRemoved,
  useSelector,
  useStore,
  useSyncStatus,
  useWorkspace,
  useWorkspaceDatabase,
  useWorkspaceDocument,
  useWorkspaceStore,
  useWorkspaceStores,
  useWorkspaces,
} from './index.js'
