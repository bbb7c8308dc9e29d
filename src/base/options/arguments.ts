import { describe, mistake, type PlaitError } from '../errors.js'

export function invalidArgument(name: string, wanted: string, given: unknown): PlaitError {
  return mistake(`${name} must be ${wanted}, but it is ${describe(given)}`)
}

export function checkString(name: string, value: unknown): string {
  if (typeof value !== 'string') throw invalidArgument(name, 'a string', value)
  return value
}

export function checkText(name: string, value: unknown): string {
  if (typeof value !== 'string' || value === '') throw invalidArgument(name, 'a non-empty string', value)
  return value
}

export function checkFunction(name: string, value: unknown): void {
  if (typeof value !== 'function') throw invalidArgument(name, 'a function', value)
}

export function checkFlag(name: string, value: unknown, fallback: boolean): boolean {
  if (value === undefined) return fallback
  if (typeof value !== 'boolean') throw invalidArgument(name, 'true or false', value)
  return value
}

export function checkDuration(name: string, value: unknown, fallbackMs: number): number {
  if (value === undefined) return fallbackMs
  if (typeof value !== 'number' || !(value >= 0)) throw invalidArgument(name, 'a number of milliseconds', value)
  return value
}

/** A count for which -1 means all, given back as Infinity. */
export function checkLimit(name: string, value: unknown, fallback: number): number {
  const limit = value ?? fallback
  if (limit === -1 || limit === Infinity) return Infinity
  if (typeof limit !== 'number' || !Number.isInteger(limit) || limit < 0) {
    throw invalidArgument(name, 'a whole number, or -1 for all', value)
  }
  return limit
}

export function checkOptions<T extends object>(name: string, value: T | undefined | null): Partial<T> {
  if (value === undefined || value === null) return {}
  if (typeof value !== 'object' || Array.isArray(value)) throw invalidArgument(name, 'an object', value)
  return value
}

/** For options where a misspelling that was ignored would leave something unprotected. */
export function checkKnownOptions<T extends object>(
  name: string,
  value: T | undefined | null,
  known: readonly string[],
): Partial<T> {
  const options = checkOptions(name, value)
  const unknown = Object.keys(options).find((key) => !known.includes(key))
  if (unknown === undefined) return options
  throw mistake(`${name} can hold ${known.join(', ')}, but not ${describe(unknown)}`)
}

/** Refuses an option that belongs to another call. `hint` is a sentence that says where. */
export function refuseOption(options: object, name: string, hint: string): void {
  if ((options as Record<string, unknown>)[name] === undefined) return
  throw mistake(`There is no option \`${name}\` here. ${hint}`)
}

export function checkMethods<T>(name: string, value: T, methods: readonly string[]): T {
  if (methods.some((method) => typeof (value as Record<string, unknown> | null)?.[method] !== 'function')) {
    throw invalidArgument(name, `an object with the methods ${methods.join(', ')}`, value)
  }
  return value
}

/** One value, or a list that is not empty. An empty one is most likely an unset variable. */
export function checkTexts(name: string, value: unknown): string[] {
  if (typeof value !== 'string' && !(Array.isArray(value) && value.length > 0)) {
    throw invalidArgument(name, 'a non-empty string, or a list of at least one', value)
  }
  return [value].flat().map((text) => checkText(name, text))
}

export function checkCount(name: string, value: unknown, fallback?: number): number {
  const count = value ?? fallback
  if (count === Infinity || (Number.isSafeInteger(count) && (count as number) > 0)) return count as number
  throw invalidArgument(name, 'a whole number above 0, or Infinity', value)
}
