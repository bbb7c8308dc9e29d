// Components for react.long.test.js. Each counts its commits in `commits`, and keeps what it last rendered in `seen`.

import * as hooks from 'plaitdb/react'
import { Component, StrictMode, useEffect } from 'react'
import { createRoot } from 'react-dom/client'

export { PlaitDB } from 'plaitdb'
export { openDocument } from 'plaitdb/yjs'
export const commits = {}
export const seen = {}

function useSeen(name, value) {
  useEffect(() => {
    commits[name] = (commits[name] ?? 0) + 1
    seen[name] = value
  })
  return null
}

const COMPONENTS = {
  Peer: () => useSeen('peer', hooks.usePeer()),
  Theme({ name = 'settings', closeWhenUnused }) {
    const [store, error] = hooks.useStore(name, { type: 'keyvalue', closeWhenUnused })
    const theme = hooks.useSelector(store, (settings) => settings.get('theme'))
    return useSeen('theme', { store, error, theme })
  },
  Todos({ done = false, byFunction }) {
    const [db] = hooks.useDatabase('app', { plugins: [{ id: 'inline', onChange() {} }] })
    const [todos] = hooks.useCollection(db, 'todos', { indexes: ['done'], generateId: () => crypto.randomUUID() })
    const docs = hooks.useLiveQuery(todos, byFunction ? (todo) => todo.done === done : { done }, { sort: { _id: 1 } })
    return useSeen('todos', { todos, docs })
  },
  Status() {
    const [store] = hooks.useStore('settings', { type: 'keyvalue' })
    return useSeen('status', `${hooks.usePeerStatus()} ${hooks.useSyncStatus(store)}`)
  },
  Input() {
    const [store] = hooks.useDocument('notes', { batchMs: Infinity })
    const field = hooks.useSelector(store, ({ doc }) => ({
      value: doc.getMap('form').get('title') ?? '',
      onChange: ({ target }) => doc.getMap('form').set('title', target.value),
    }))
    return field ? <input {...field} /> : null
  },
  File({ address, file }) {
    const [store] = hooks.useStore(address)
    return useSeen('file', hooks.useFile(store, file))
  },
  Text({ name }) {
    const [store] = hooks.useDocument(name)
    return useSeen('text', { store, doc: store?.doc })
  },
}

class Boundary extends Component {
  state = {}
  static getDerivedStateFromError = (error) => ({ error })
  render = () => this.state.error?.code ?? this.props.children
}

const root = createRoot(document.getElementById('root'), { onCaughtError() {} })

/** `wanted` has the props of each component to show. */
export function show(wanted, provider = { options: { peers: [] } }) {
  const children = Object.entries(wanted).map(([name, props]) => {
    const Shown = COMPONENTS[name]
    return <Shown key={name} {...props} />
  })
  root.render(
    <StrictMode>
      <Boundary>
        {provider && (
          <hooks.PlaitProvider {...provider} fallback="starting">
            {children}
          </hooks.PlaitProvider>
        )}
      </Boundary>
    </StrictMode>,
  )
}

/** Resolves once React has had its turn to render whatever it was going to. */
export const rendered = () => new Promise((resolve) => requestIdleCallback(() => requestIdleCallback(resolve)))
