import { PlaitError } from '../base/errors.js'
import type { Refusal } from './types.js'

export const stopping = (): PlaitError => new PlaitError('CLOSED', 'the relay is stopping')

export function outOfScope(what: 'store' | 'room'): Refusal {
  return { reason: 'scope', error: new PlaitError('NOT_HOSTED', `the token is not for this ${what}`) }
}

export function overLimit(reason: Refusal['reason'], message: string): Refusal {
  return { reason, error: new PlaitError('LIMIT_EXCEEDED', `${message} (the relay's limit ${reason})`) }
}

const temporary = new WeakSet<PlaitError>()

export function outOfMemory(message: string): Refusal {
  const refusal = overLimit('memoryBytes', message)
  temporary.add(refusal.error)
  return refusal
}

/** Whether a limit may have room again in a moment, which a quota will not. */
export const isTemporary = (error: PlaitError): boolean => temporary.has(error)

/** Whether an option turned something away, which is no failure of the relay. */
export function isRefusal(error: unknown): error is PlaitError {
  return error instanceof PlaitError && (error.code === 'NOT_HOSTED' || error.code === 'LIMIT_EXCEEDED')
}
