import { describe } from '../errors.js'
import { LOCAL } from '../limits.js'
import { checkOptions } from './arguments.js'

const warned = new Set<string>()

/** Writes a warning to the console, unless one with this `key` was written before. Users' text must be `describe`d. */
export function warnOnce(key: string, message: string): void {
  if (warned.has(key) || warned.size >= LOCAL.warnings) return
  warned.add(key)
  console.warn(`PlaitDB: ${message}`)
}

/** The names of the options that are set but not `known`. What is not an object has none. */
export function unknownOptions(options: unknown, known: readonly string[]): string[] {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) return []
  return Object.entries(options).flatMap(([name, value]) => (value === undefined || known.includes(name) ? [] : [name]))
}

/** Warns of an option once for its name, whichever call is given it and however often. */
export function warnIgnored(call: string, name: string): void {
  warnOnce(name, `${call} ignores the option ${describe(name)}`)
}

/** Warns of each option that is not `known`. */
export function warnUnknown(call: string, options: unknown, known: readonly string[]): void {
  for (const name of unknownOptions(options, known)) warnIgnored(call, name)
}

/** For a call whose result an unknown option cannot make unsafe: gives the options, and warns of the unknown ones. */
export function readOptions<T extends object>(
  call: string,
  given: T | undefined,
  known: readonly string[],
): Partial<T> {
  const options = checkOptions('options', given)
  warnUnknown(call, options, known)
  return options
}
