import { PlaitProvider } from 'plaitdb/react'
import { Component, type ReactNode, StrictMode } from 'react'
import { createRoot } from 'react-dom/client'
import { App } from './app'
import { Notice } from './notice'
import './style.css'

const relay: string = import.meta.env.VITE_RELAY ?? `${location.origin}/relay`

class Boundary extends Component<{ children: ReactNode }, { error?: Error }> {
  override state: { error?: Error } = {}
  static getDerivedStateFromError = (error: Error) => ({ error })

  override render() {
    const { error } = this.state
    return error ? <Notice title="Your notes cannot be opened">{error.message}</Notice> : this.props.children
  }
}

// Otherwise a browser that runs short of space may clear this site's data.
void navigator.storage?.persist()

createRoot(document.getElementById('root') as HTMLElement).render(
  <StrictMode>
    <Boundary>
      <PlaitProvider options={{ directory: 'plait-notes', peers: [relay] }}>
        <App />
      </PlaitProvider>
    </Boundary>
  </StrictMode>,
)
