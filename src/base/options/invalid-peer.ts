import { mistake, type PlaitError } from '../errors.js'
import { invalidArgument } from './arguments.js'

/**
 * The error for a `peer` that is no instance of `PlaitDB`. It may be a peer all the same, since a process can hold two
 * copies of the package, as Next.js makes for pages and for routes. Their classes do not mix.
 */
export function invalidPeer(peer: unknown, wanted = 'a PlaitDB instance'): PlaitError {
  if (typeof peer !== 'object' || peer === null || !('openStores' in peer)) return invalidArgument('peer', wanted, peer)
  const advice = 'Make this call in the module that started the peer, or start another peer with `shared: true`'
  return mistake(`peer comes from another copy of PlaitDB in this process. ${advice}`)
}
