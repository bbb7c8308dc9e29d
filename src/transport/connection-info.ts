import type { PlaitError } from '../base/errors.js'
import { skewOf } from '../base/remote-clock.js'
import type { Link } from '../sync/link/link.js'
import type { ConnectionStatus } from './dialer.js'

/** A connection to another peer, as it stands now. */
export interface ConnectionInfo {
  /** The URL without its query, or the remote address of an incoming connection. */
  url: string
  direction: 'outgoing' | 'incoming'
  status: ConnectionStatus
  /** What the other side calls itself. Nothing proves it. */
  peerId: string | undefined
  /** Why it is not online. */
  error: PlaitError | undefined
  /** How far this device's clock is ahead of the other side's, if they are more than a minute apart. */
  clockSkewMs?: number
}

/** @internal The part of a `ConnectionInfo` that tells of clocks. */
export function clockSkewOf(link: Link | undefined): { clockSkewMs?: number } {
  const clockSkewMs = link?.clock && skewOf(link.clock)
  return clockSkewMs ? { clockSkewMs } : {}
}
