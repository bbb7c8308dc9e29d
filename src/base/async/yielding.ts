import { LOCAL } from '../limits.js'

/** Lets the event loop run. A timer would do too, but waits a millisecond or more, and in a hidden page a second. */
export function nextTurn(): Promise<unknown> {
  return new Promise((resolve) => {
    // React Native's `setImmediate` is a microtask, and Android stops the timers of an app in the background.
    if (globalThis.navigator?.product === 'ReactNative') return void requestIdleCallback(resolve)
    // A single `setImmediate` may fire before the event loop has looked at its timers and sockets.
    if (typeof setImmediate === 'function') return void setImmediate(() => setImmediate(resolve))
    const { port1, port2 } = new MessageChannel()
    port1.onmessage = () => resolve(port1.close())
    port2.postMessage(0)
  })
}

/**
 * For long work. Call the returned function with the bytes that each step has handled, and await its result. Now and
 * then that lets other work run.
 */
export function yielder(): (bytes: number) => Promise<unknown> | undefined {
  let handled = 0
  return (bytes) => {
    handled += bytes
    if (handled < LOCAL.stepBytes) return undefined
    handled = 0
    return nextTurn()
  }
}
