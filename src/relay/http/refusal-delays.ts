// Before 3.1, y-websocket ignores close codes, and backs off only while its socket fails to open. Refused with a code,
// it is back in 100 ms, for ever. Refusing the upgrade instead would hide the reason from 3.1 and from pages, and
// nothing on the wire tells the versions apart. So a first refusal comes at once, and a client that comes straight back
// with the same request waits longer for each further one.
//
// The wait is on the open socket. A browser makes one handshake with a host at a time, so a wait in the handshake would
// hold up the page's other rooms.
import { createHash } from 'node:crypto'
import { setBounded } from '../../base/containers/maps-and-lists.js'
import { RELAY } from '../../base/limits.js'
import type { HttpRequest } from './types.js'

/** One connection of a client, which may have been refused on those before it. */
export interface Attempt {
  /** How many refusals in a row came before. */
  readonly refusals: number
  /** How much longer its refusal should wait. One that is not final may be lifted soon, so it waits less. */
  waitMs(isFinal: boolean): number
  refused(): void
}

/** Remembers who was refused a moment ago. */
export class RefusalDelays {
  readonly #recent = new Map<string, { refusals: number; at: number }>()

  attemptOf({ clientAddress, headers, url }: HttpRequest): Attempt {
    const key = createHash('sha256').update(`${clientAddress} ${headers.origin} ${url}`).digest('base64')
    const since = performance.now()
    const last = this.#recent.get(key)
    const refusals = last && since - last.at < RELAY.refusalMemoryMs ? last.refusals : 0
    return {
      refusals,
      waitMs: (isFinal) => {
        const longestMs = isFinal ? RELAY.longestRefusalWaitMs : RELAY.longestRetryWaitMs
        const pauseMs = refusals === 0 ? 0 : Math.min(RELAY.firstRefusalWaitMs * 2 ** (refusals - 1), longestMs)
        return Math.max(0, since + pauseMs - performance.now())
      },
      refused: () =>
        setBounded(this.#recent, key, { refusals: refusals + 1, at: performance.now() }, RELAY.rememberedRefusals),
    }
  }
}
