import { useLiveQuery, usePeer, useSelector } from 'plaitdb/react'
import { useCallback, useRef, useState, useSyncExternalStore } from 'react'
import type { Awareness } from 'y-protocols/awareness'
import { LiveInput } from './live-input'
import { report } from './notice'
import { colorOf, inviteLink, nameDevice, revoke, type Workspace } from './workspace'

/** The ids of the devices that have the app open. */
function usePresent(awareness: Awareness): string[] {
  const subscribe = useCallback(
    (changed: () => void) => {
      awareness.on('change', changed)
      return () => awareness.off('change', changed)
    },
    [awareness],
  )
  return useSyncExternalStore(subscribe, () =>
    Array.from(awareness.getStates().values(), ({ user }) => user?.id).join(),
  ).split(',')
}

export function Devices({ workspace }: { workspace: Workspace }) {
  const { db, texts, devices, mayWrite } = workspace
  const self = usePeer().identity.id
  const dialog = useRef<HTMLDialogElement>(null)
  const [link, setLink] = useState<string>()
  // Who is a member is the access list's word. The collection only gives them names.
  const [listed = [], writing = []] = [
    useSelector(db, ({ access }) => access.write),
    useSelector(texts, ({ access }) => access.write),
  ]
  const members = [...new Set([...listed, ...writing])]
  const isAdmin = useSelector(db, ({ access }) => access.get('admin').has(self))
  const names = new Map(useLiveQuery(devices)?.map(({ _id, name }) => [_id, name]))
  const present = usePresent(texts.awareness)
  const nameOf = (id: string) => names.get(id) || `Device ${id.slice(0, 6)}`
  const avatarOf = (id: string) => (
    <span key={id} className="avatar" style={{ background: colorOf(id) }} aria-hidden>
      {[...nameOf(id)][0]}
    </span>
  )
  const remove = (id: string) => {
    if (confirm(`Revoke ${nameOf(id)}? Its edits that have not reached this device will be void.`))
      revoke(workspace, id).catch(report)
  }
  return (
    <>
      <button type="button" className="row" onClick={() => dialog.current?.showModal()}>
        <span className="avatars">{members.filter((id) => present.includes(id)).map(avatarOf)}</span>
        Devices
      </button>
      <dialog ref={dialog} aria-label="Devices" onClose={() => setLink(undefined)}>
        <form method="dialog" className="heading">
          <h2>Devices</h2>
          <button type="submit">Close</button>
        </form>
        <ul>
          {members.map((id) => (
            <li key={id} className="row">
              {avatarOf(id)}
              {id === self ? (
                <LiveInput
                  aria-label="Name of this device"
                  readOnly={!mayWrite}
                  value={names.get(id) ?? ''}
                  save={(name) => nameDevice(devices, id, name)}
                />
              ) : (
                <strong>{nameOf(id)}</strong>
              )}
              <small>{id === self ? 'This device' : present.includes(id) ? 'Here now' : 'Away'}</small>
              {isAdmin && id !== self && (
                <button type="button" className="danger" onClick={() => remove(id)}>
                  Revoke
                </button>
              )}
            </li>
          ))}
        </ul>
        {!isAdmin && <p>The first device invites and revokes others.</p>}
        {isAdmin && (
          <button type="button" className="primary" onClick={() => inviteLink(workspace).then(setLink, report)}>
            Invite a device
          </button>
        )}
        {link && (
          <>
            <p>
              Open this link on the other device, or in a private window. It works once, for a day, while this page is
              open.
            </p>
            <div className="row">
              <input aria-label="Invite link" readOnly value={link} onFocus={({ target }) => target.select()} />
              {navigator.clipboard && (
                <button type="button" onClick={() => navigator.clipboard.writeText(link).catch(report)}>
                  Copy
                </button>
              )}
            </div>
          </>
        )}
      </dialog>
    </>
  )
}
