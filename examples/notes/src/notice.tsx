import { type ReactNode, useSyncExternalStore } from 'react'

/** A card in the middle of an otherwise empty page. */
export function Notice({ title, children }: { title: string; children: ReactNode }) {
  return (
    <main className="notice">
      <h1>{title}</h1>
      {children}
    </main>
  )
}

let problem: string | undefined
const listeners = new Set<() => void>()

/** Shows an error until it is dismissed. Every write ends in `.catch(report)`, so that none fails unseen. */
export function report(error?: Error): void {
  problem = error?.message
  for (const listener of listeners) listener()
}

function subscribe(listener: () => void) {
  listeners.add(listener)
  return () => listeners.delete(listener)
}

export function Problem() {
  const message = useSyncExternalStore(subscribe, () => problem)
  if (!message) return null
  return (
    <p className="banner" role="alert">
      {message}
      <button type="button" onClick={() => report()}>
        Dismiss
      </button>
    </p>
  )
}
