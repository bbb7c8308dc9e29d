// What `plaitdb/react` is to a server component, which can thus render `PlaitProvider`. The directive has a file of its
// own, since bundlers that know nothing of server components warn about it.
'use client'

export {
  PlaitProvider,
  useCollection,
  useDatabase,
  useDocument,
  useFile,
  useLiveQuery,
  usePeer,
  usePeerStatus,
  useSelector,
  useStore,
  useSyncStatus,
} from './index.js'
