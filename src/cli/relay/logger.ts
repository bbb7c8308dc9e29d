import { type PlaitError, printable } from '../../base/errors.js'
import { RELAY } from '../../base/limits.js'
import type { Relay } from '../../relay/index.js'

export const LEVELS = ['debug', 'info', 'warn', 'error', 'silent'] as const
export type Level = (typeof LEVELS)[number]

export type Log = (level: Exclude<Level, 'silent'>, event: string, fields?: object) => void

/** One JSON object a line, on standard error. A flood of one event is counted instead, so that it cannot fill a disk. */
export function loggerAt(least: Level): Log {
  const counts = new Map<string, number>()
  const write: Log = (level, event, fields) => {
    process.stderr.write(`${printable(JSON.stringify({ time: new Date(), level, event, ...fields }))}\n`)
  }
  const endSecond = (): void => {
    for (const [of, count] of counts) {
      if (count > RELAY.logLinesPerSecond) write('warn', 'suppressed', { of, count: count - RELAY.logLinesPerSecond })
    }
    counts.clear()
  }
  return (level, event, fields) => {
    if (LEVELS.indexOf(level) < LEVELS.indexOf(least)) return
    if (counts.size === 0) setTimeout(endSecond, 1000).unref()
    const count = (counts.get(event) ?? 0) + 1
    counts.set(event, count)
    if (count <= RELAY.logLinesPerSecond) write(level, event, fields)
  }
}

/** Logs the start of a directory's upgrade, and each tenth of it. */
export function migrationLogger(log: Log): (done: number, total: number) => void {
  let logged = -1
  return (done, total) => {
    const percent = 10 * Math.floor((10 * done) / total)
    if (percent > logged) log('info', 'upgrading', { percent })
    logged = percent
  }
}

const fieldsOf = (error: PlaitError | undefined): object => ({ code: error?.code, message: error?.message })

/** No event holds a token or a URL's query. */
export function logEvents({ events }: Relay, log: Log): void {
  for (const event of ['connect', 'disconnect'] as const) {
    events.on(event, ({ url, direction, peerId, error }) =>
      log(direction === 'outgoing' ? 'info' : 'debug', event, { url, direction, peerId, ...fieldsOf(error) }),
    )
  }
  events.on('unreachable', ({ url, error }) => log('warn', 'unreachable', { url, ...fieldsOf(error) }))
  events.on('refused', ({ error, ...refusal }) => log('warn', 'refused', { ...refusal, ...fieldsOf(error) }))
  events.on('rejected', (store, error, peerId) => log('warn', 'rejected', { store, peerId, ...fieldsOf(error) }))
  events.on('removed', (store, wasStored) => {
    if (wasStored) log('info', 'removed', { store })
    else
      log('warn', 'not-held', { store, message: 'there was no such store to erase. Its root is refused from now on' })
  })
  events.on('readmitted', (store, wasRemoved) => {
    if (wasRemoved) log('info', 'readmitted', { store })
    else log('warn', 'not-removed', { store, message: 'no such store had been removed, so nothing has changed' })
  })
  events.on('error', (error) => log('error', 'error', fieldsOf(error)))
}
