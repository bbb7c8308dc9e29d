import { type PlaitError, toPlaitError } from '../../base/errors.js'
import { jittered, type Runtime } from '../../base/runtime.js'
import { OBJECTS } from './limits.js'

/** Sweeps soon after the start, then about daily, and soon after a failure. Returns the function that stops it. */
export function keepSweeping(
  runtime: Runtime,
  sweep: () => Promise<unknown>,
  report: (error: PlaitError) => void,
): () => void {
  let isStopped = false
  const later = (delayMs: number): (() => void) => runtime.setTimer(jittered(runtime, delayMs), () => void run(), true)
  const run = async (): Promise<void> => {
    let delayMs: number = OBJECTS.sweepMs
    try {
      await sweep()
    } catch (error) {
      delayMs = OBJECTS.firstSweepMs
      if (!isStopped) report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot sweep the object store'))
    }
    if (!isStopped) cancel = later(delayMs)
  }
  let cancel = later(OBJECTS.firstSweepMs)
  return () => {
    isStopped = true
    cancel()
  }
}
