import { LOCAL } from './limits.js'

/** Time and randomness, passed in so that a seeded simulation can run the production code. */
export interface Runtime {
  /** Milliseconds since 1970. */
  now(): number
  /** Calls back once. Returns a function that cancels the call. */
  setTimer(delayMs: number, callback: () => void): () => void
  randomBytes(length: number): Uint8Array
}

export const systemRuntime: Runtime = {
  now: () => Date.now(),
  setTimer(delayMs, callback) {
    const timer = setTimeout(callback, Math.min(delayMs, LOCAL.timerMs))
    return () => clearTimeout(timer)
  },
  randomBytes: (length) => crypto.getRandomValues(new Uint8Array(length)),
}

/** Doubles with each attempt. The upper half is random, so that peers do not return in step. */
export function backOffMs(runtime: Runtime, attempt: number): number {
  const ceiling = Math.min(LOCAL.firstRetryMs * 2 ** attempt, LOCAL.longestRetryMs)
  return ceiling * (0.5 + runtime.randomBytes(1)[0] / 512)
}
