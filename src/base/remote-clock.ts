import { LOCAL } from './limits.js'
import type { Runtime } from './runtime.js'

/** What another machine's clock said, and what this device's two clocks said as that came. */
export interface ClockReading {
  readonly remote: number
  readonly local: number
  readonly elapsed: number
}

export function readingOf(runtime: Runtime, remote: number): ClockReading {
  return { remote, local: runtime.now(), elapsed: runtime.elapsed() }
}

/** How much further the local clock has moved since the reading than time has run. It was set, or the device slept. */
function jumpSince(runtime: Runtime, { local, elapsed }: ClockReading): number {
  return runtime.now() - local - (runtime.elapsed() - elapsed)
}

export function hasJumped(runtime: Runtime, reading: ClockReading): boolean {
  return Math.abs(jumpSince(runtime, reading)) > LOCAL.clockToleranceMs
}

/** How far the local clock was ahead of the other, or undefined if they were close. */
export function skewOf({ remote, local }: ClockReading): number | undefined {
  return Math.abs(local - remote) > LOCAL.clockToleranceMs ? local - remote : undefined
}

/**
 * What the other clock says now, or undefined if that cannot be told.
 *
 * If the local clock has jumped since the reading, it was set or the device slept, and the two look the same. A jump
 * onto the other clock's time is a correction. One of up to a month forwards is taken for sleep, which is far more
 * common. Any other is taken for a wrong setting, but only while the connection lasts and can soon settle it.
 */
export function remoteTime(runtime: Runtime, reading: ClockReading, isConnected: boolean): number | undefined {
  const awake = reading.remote + runtime.elapsed() - reading.elapsed
  if (!hasJumped(runtime, reading) || Math.abs(runtime.now() - awake) <= LOCAL.clockToleranceMs) return awake
  const jump = jumpSince(runtime, reading)
  if (jump > 0 && jump <= LOCAL.longestSleepMs) return awake + jump
  return isConnected ? awake : undefined
}

/** The local time, unless it is far from that of every relay. Then the earliest of theirs, which does least harm. */
export function correctedTime(local: number, relayTimes: readonly number[]): number {
  const believable = relayTimes.filter((time) => time - local < LOCAL.largestClockCorrectionMs)
  const isRight = believable.some((time) => Math.abs(time - local) <= LOCAL.clockToleranceMs)
  return isRight || believable.length === 0 ? local : Math.floor(Math.min(...believable))
}
