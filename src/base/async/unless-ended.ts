import { ignore, type PendingWaits } from './waiting.js'

/** Gives the result of `work`, but rejects as soon as the waits end or the signal fires. The work is not stopped. */
export function unlessEnded<T>(waits: PendingWaits, work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
  return waits.until<T>({ timeout: Infinity, signal }, String, (resolve, reject) => {
    work().then(resolve, reject)
    return ignore
  })
}
