import type { Awareness } from 'y-protocols/awareness'
import type { Presence } from './presence.js'

/** A hidden page may be frozen or closed without another word, so its edits are stored at once. Returns a cancel. */
export function watchPage(presence: Presence, awarenessOf: () => Awareness, flush: () => void): () => void {
  const watching = new AbortController()
  const listen = (name: string, listener: () => void): void =>
    globalThis.addEventListener?.(name, listener, { signal: watching.signal })
  let parked: Record<string, unknown> | null = null
  listen('visibilitychange', flush)
  listen('pagehide', () => {
    flush()
    parked = awarenessOf().getLocalState()
    awarenessOf().setLocalState(null)
    presence.sendNow()
  })
  listen('pageshow', () => {
    if (parked) awarenessOf().setLocalState(parked)
    parked = null
  })
  return () => watching.abort()
}
