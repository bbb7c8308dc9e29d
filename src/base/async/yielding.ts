import { LOCAL } from '../limits.js'

/** A timer would wait for a millisecond or more, and in a hidden page for a second. */
function nextTurn(): Promise<unknown> {
  return new Promise((resolve) => {
    // One alone may run before the loop has looked at its timers and sockets.
    if (typeof setImmediate === 'function') return void setImmediate(() => setImmediate(resolve))
    const { port1, port2 } = new MessageChannel()
    port1.onmessage = () => resolve(port1.close())
    port2.postMessage(0)
  })
}

/** For long work. The result is told of the bytes that each step has handled, and now and then lets other work run. */
export function yielder(): (bytes: number) => Promise<unknown> | undefined {
  let handled = 0
  return (bytes) => {
    handled += bytes
    if (handled < LOCAL.stepBytes) return undefined
    handled = 0
    return nextTurn()
  }
}
