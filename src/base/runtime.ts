import { FORMAT, LOCAL } from './limits.js'

/** Time and randomness, passed in so that a seeded simulation can run the production code. */
export interface Runtime {
  /** Milliseconds since 1970. */
  now(): number
  /** Milliseconds since some moment. Setting the clock does not change it, but it may stand still while a device sleeps. */
  elapsed(): number
  /** Set if `now` may follow a relay: the device's own clock, for what a relay must have no say in. */
  ownNow?(): number
  /** Calls back once. Returns a function that cancels the call. One `inBackground` does not keep the process running. */
  setTimer(delayMs: number, callback: () => void, inBackground?: boolean): () => void
  randomBytes(length: number): Uint8Array
}

/** A time as the format and the protocol can hold it: whole milliseconds, from 1970 to `FORMAT.clock`. */
export function clampTime(time: number): number {
  return Math.max(0, Math.min(Math.floor(time) || 0, FORMAT.clock))
}

export const systemRuntime: Runtime = {
  now: () => Date.now(),
  elapsed: () => performance.now(),
  setTimer(delayMs, callback, inBackground) {
    const timer = setTimeout(callback, Math.min(delayMs, LOCAL.timerMs))
    if (inBackground) timer.unref?.()
    return () => clearTimeout(timer)
  },
  randomBytes: (length) => crypto.getRandomValues(new Uint8Array(length)),
}

/** A random delay between half of `longestMs` and all of it, so that peers do not all retry at the same moment. */
export function jittered(runtime: Runtime, longestMs: number): number {
  return longestMs * (0.5 + runtime.randomBytes(1)[0] / 512)
}

/** The delay before a retry. It doubles with each attempt, up to a limit. */
export function backOffMs(runtime: Runtime, attempt: number): number {
  return jittered(runtime, Math.min(LOCAL.firstRetryMs * 2 ** attempt, LOCAL.longestRetryMs))
}

/** Calls back once the clock has reached `time`. One timer may fire early, or be too short. Returns a cancel. */
export function atTime(runtime: Runtime, time: number, callback: () => void): () => void {
  let cancel: () => void
  const wait = (): void => {
    cancel = runtime.setTimer(Math.max(0, time - runtime.now()), () => (runtime.now() < time ? wait() : callback()))
  }
  wait()
  return () => cancel()
}

/** A hidden page may be frozen or closed after any task, so it should finish what it can within this one. */
export const isPageHidden = (): boolean => globalThis.document?.visibilityState === 'hidden'
