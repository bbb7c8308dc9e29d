import type { Awareness } from 'y-protocols/awareness'
import { ignore } from '../base/async/waiting.js'
import { isPageHidden } from '../base/runtime.js'
import type { EditBatcher } from './edit-batcher.js'
import type { Presence } from './presence.js'

/** Stores a page's edits when it is hidden, and withdraws its presence when it is left. Returns a function to stop. */
export function watchPage(batcher: EditBatcher, presence: Presence, awarenessOf: () => Awareness): () => void {
  const watching = new AbortController()
  const listen = (name: string, listener: (event: Event) => void): void =>
    globalThis.addEventListener?.(name, listener, { signal: watching.signal })
  const flush = (): unknown => isPageHidden() && batcher.flush().catch(ignore)
  let savedState: Record<string, unknown> | null = null
  listen('visibilitychange', flush)
  listen('beforeunload', (event) => (batcher.failure || batcher.hasUnnotedEdits) && event.preventDefault())
  listen('pagehide', () => {
    flush()
    savedState = awarenessOf().getLocalState()
    awarenessOf().setLocalState(null)
    presence.sendNow()
  })
  listen('pageshow', () => {
    if (savedState) awarenessOf().setLocalState(savedState)
    savedState = null
  })
  return () => watching.abort()
}
