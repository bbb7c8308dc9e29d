import { setBounded } from '../base/containers/maps-and-lists.js'
import { PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import { skewOf } from '../base/remote-clock.js'
import type { Link } from './link/link.js'

const UNITS: [name: string, ms: number][] = [
  ['days', 86_400_000],
  ['hours', 3_600_000],
  ['minutes', 60_000],
]

function durationOf(ms: number): string {
  const [name, unitMs] = UNITS.find(([, unitMs]) => ms >= 2 * unitMs) ?? ['seconds', 1000]
  return `${Math.round(ms / unitMs)} ${name}`
}

/** Tells the app when this device's clock is far from a peer's: once for each peer, and again if the gap changes. */
export class ClockWarnings {
  readonly #told = new Map<string, number>()

  check(peer: string, link: Link, warn: (error: PlaitError) => void): void {
    const clockSkewMs = link.clock && skewOf(link.clock)
    if (!clockSkewMs) this.#told.delete(peer)
    if (!clockSkewMs || Math.abs(clockSkewMs - (this.#told.get(peer) ?? 0)) <= LOCAL.clockToleranceMs) return
    setBounded(this.#told, peer, clockSkewMs, LOCAL.clockWarningsRemembered)
    const gap = `${durationOf(Math.abs(clockSkewMs))} ${clockSkewMs > 0 ? 'ahead of' : 'behind'}`
    const message = `This device's clock is ${gap} that of ${peer}. Set the one that is wrong: of two edits made apart, the one with the later time wins`
    warn(new PlaitError('CLOCK_SKEW', message))
  }
}
