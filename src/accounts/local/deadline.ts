import { checkWaitOptions, type WaitOptions } from '../../base/async/waiting.js'
import { hasCode } from '../../base/errors.js'
import type { Runtime } from '../../base/runtime.js'

/** Gives the options for each of several waits that share one timeout. */
export type Deadline = () => WaitOptions & { timeout: number }

export function deadlineOf(runtime: Runtime, options: WaitOptions | undefined): Deadline {
  const { timeout, signal } = checkWaitOptions(options)
  const started = runtime.elapsed()
  return () => ({ signal, timeout: Math.max(0, Math.min(timeout, Math.ceil(started + timeout - runtime.elapsed()))) })
}

const FOR_LATER = [
  'TIMEOUT',
  'OFFLINE',
  'UNAUTHORIZED',
  'NOT_HOSTED',
  'LIMIT_EXCEEDED',
  'UNSUPPORTED',
  'REFUSED',
] as const

/** For a wait after a change that is stored, and that goes on syncing by itself. `synced()` tells why it has not. */
export function unlessForLater(error: unknown): void {
  if (!FOR_LATER.some((code) => hasCode(error, code))) throw error
}
