// An app for accounts.long.test.js. `seen` has what its hooks last gave, and `commits` counts the commits of `Members`.

import * as hooks from 'plaitdb/react'
import { StrictMode, useEffect, useState } from 'react'
import { createRoot } from 'react-dom/client'

export { Account, Workspace } from 'plaitdb/accounts'
export const seen = {}
export const commits = { members: 0 }

const RULES = { comments: { update: 'author' }, settings: { write: 'admin' } }

function useSeen(values) {
  useEffect(() => void Object.assign(seen, values))
}

function Members({ team }) {
  const members = hooks.useMembers(team)
  useEffect(() => void commits.members++)
  useSeen({ members })
  return null
}

function Team({ account, address }) {
  const [team] = hooks.useWorkspace(account, address)
  const [db] = hooks.useWorkspaceDatabase(team, 'issues', { rules: RULES })
  const [comments] = hooks.useCollection(db, 'comments')
  const [prefs] = hooks.useWorkspaceStore(team, 'prefs', { type: 'keyvalue' })
  const [pad] = hooks.useWorkspaceDocument(team, 'pad')
  const docs = hooks.useLiveQuery(comments, {}, { sort: { text: 1 } })
  const texts = [
    hooks.useSelector(prefs, (store) => store.get('theme')),
    hooks.useSelector(pad, ({ doc }) => String(doc.getText('text'))),
  ]
  useSeen({ team, db, comments, prefs, pad, docs, texts })
  if (hooks.useRemoved(team)) return 'removed from the workspace'
  return team && `${team.name} as ${team.role}: ${docs?.map(({ text }) => text)}`
}

function Lists({ account, address }) {
  const [team] = hooks.useWorkspace(account, address)
  useSeen({ devices: hooks.useDevices(account), links: hooks.useDeviceLinks(account) })
  useSeen({ invites: hooks.useInvites(team), stores: hooks.useWorkspaceStores(team) })
  return null
}

function People({ account, address }) {
  return <Members team={hooks.useWorkspace(account, address)[0]} />
}

function App() {
  const [account, error] = hooks.useAccount()
  const first = hooks.useWorkspaces(account)?.[0]?.address
  const [address, choose] = useState()
  if (first && !address) choose(first)
  const isRemoved = hooks.useRemoved(account)
  useSeen({ peer: hooks.usePeer(), account })
  if (!account) return error?.message ?? (account === null ? 'no account' : 'opening')
  if (isRemoved) return 'removed from the account'
  return (
    <>
      {account.name}, <Team account={account} address={address} />
      <Lists account={account} address={address} />
      <People account={account} address={address} />
    </>
  )
}

export const root = createRoot(document.getElementById('root'))

/** Resolves once React has had its turn to render whatever it was going to. */
export const rendered = () => new Promise((resolve) => requestIdleCallback(() => requestIdleCallback(resolve)))

export function start(peers) {
  root.render(
    <StrictMode>
      <hooks.PlaitProvider options={{ peers }}>
        <App />
      </hooks.PlaitProvider>
    </StrictMode>,
  )
}
