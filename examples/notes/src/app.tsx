import { useLiveQuery, usePeer, usePeerStatus, useSyncStatus } from 'plaitdb/react'
import { useEffect, useState } from 'react'
import { Devices } from './devices'
import { Join } from './join'
import { Notes } from './notes'
import { Problem, report } from './notice'
import { Todos } from './todos'
import {
  colorOf,
  currentStores,
  defaultName,
  invitesIn,
  leave,
  nameDevice,
  useWorkspace,
  type Workspace,
} from './workspace'

export function App() {
  const peer = usePeer()
  const [hash, setHash] = useState(location.hash)
  useEffect(() => {
    const follow = () => setHash(location.hash)
    addEventListener('hashchange', follow)
    peer.events.on('error', report)
    return () => {
      removeEventListener('hashchange', follow)
      peer.events.off('error', report)
    }
  }, [peer])
  const invites = invitesIn(hash)
  const done = () => {
    history.replaceState(null, '', location.pathname)
    setHash('')
  }
  return invites ? <Join invites={invites} done={done} /> : <Opening />
}

function Opening() {
  const workspace = useWorkspace(currentStores())
  return workspace && <Home workspace={workspace} />
}

function Home({ workspace }: { workspace: Workspace }) {
  const { devices, mayWrite, texts } = workspace
  const { awareness } = texts
  const { id } = usePeer().identity
  const [pane, setPane] = useState('notes')
  const own = useLiveQuery(devices, { _id: id })
  const name = own?.[0]?.name
  useEffect(() => {
    if (own?.length === 0 && mayWrite) nameDevice(devices, id, defaultName()).catch(report)
  }, [own, mayWrite, devices, id])
  useEffect(() => {
    const color = colorOf(id)
    awareness.setLocalStateField('user', { id, name, color, colorLight: color.replace(')', ' / 20%)') })
  }, [awareness, id, name])
  return (
    <div className="app" data-pane={pane}>
      <header>
        <h1>Plait Notes</h1>
        <Status workspace={workspace} />
        <Devices workspace={workspace} />
      </header>
      <Problem />
      {!mayWrite && (
        <p className="banner" role="alert">
          This device was revoked. It keeps what it had, but can no longer edit or read anything new.
          <button type="button" onClick={leave}>
            Leave
          </button>
        </p>
      )}
      <main>
        <Notes workspace={workspace} />
        <Todos workspace={workspace} />
      </main>
      <nav>
        <button type="button" aria-pressed={pane === 'notes'} onClick={() => setPane('notes')}>
          Notes
        </button>
        <button type="button" aria-pressed={pane === 'todos'} onClick={() => setPane('todos')}>
          To-dos
        </button>
      </nav>
    </div>
  )
}

function Status({ workspace: { db, texts } }: { workspace: Workspace }) {
  const isOnline = usePeerStatus() === 'online'
  const isSynced = [useSyncStatus(db), useSyncStatus(texts)].every((status) => status === 'synced')
  const state = isOnline ? (isSynced ? 'synced' : 'syncing') : 'offline'
  const labels = { synced: 'Online, synced', syncing: 'Online, syncing', offline: 'Offline, saved here' }
  return (
    <span className={`status ${state}`} role="status">
      {labels[state]}
    </span>
  )
}
