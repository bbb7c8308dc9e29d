import { describe, PlaitError } from '../../base/errors.js'
import { invalidArgument } from '../../base/options/arguments.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { checkList } from '../engine/input.js'
import { applied, valueAt } from '../merge/apply-op.js'
import type { Document, Path } from '../merge/compare.js'
import type { Environment } from '../query/environment.js'
import { isOperator, Matcher } from '../query/filter.js'
import { nameOf } from '../query/paths.js'

const isPositional = (step: string): boolean => step === '$' || /^\$\[.*\]$/.test(step)

/** The first step of each field that a condition names. */
function namesIn(filter: unknown): string[] {
  if (Array.isArray(filter)) return filter.flatMap(namesIn)
  if (!isPlainObject(filter)) return []
  return Object.entries(filter).flatMap(([key, part]) => (isOperator(key) ? namesIn(part) : key.split('.', 1)))
}

/** Turns `$`, `$[]` and `$[name]` in an update's paths into the indexes that they stand for in one document. */
export class Positions {
  areUsed = false
  readonly #tests = new Map<string, (item: unknown) => boolean>([['$[]', () => true]])

  constructor(arrayFilters: unknown, environment: Environment) {
    for (const filter of checkList('arrayFilters', (arrayFilters ?? []) as unknown[])) {
      const matcher = new Matcher(filter, environment)
      const [name, ...others] = new Set(namesIn(filter))
      if (name === undefined || others.length > 0 || this.#tests.has(`$[${name}]`)) {
        throw invalidArgument('Each of arrayFilters', 'a condition on one name of its own', filter)
      }
      this.#tests.set(`$[${name}]`, (item) => matcher.test({ [name]: item }))
    }
  }

  check(path: Path, operator: string): void {
    const refuse = (reason: string): PlaitError =>
      new PlaitError('INVALID_ARGUMENT', `${operator} of ${nameOf(path)} ${reason}`)
    if (isOperator(path[0])) throw refuse('must begin with the name of a field')
    for (const step of path.filter(isPositional)) {
      if (operator === '$rename') throw refuse('cannot reach into an array')
      if (step !== '$' && !this.#tests.has(step))
        throw refuse(`needs a condition for ${describe(step)} in arrayFilters`)
      this.areUsed = true
    }
  }

  resolve(path: Path, doc: Document, matcher: Matcher): Path[] {
    const at = this.areUsed ? path.findIndex(isPositional) : -1
    if (at < 0) return [path]
    const [before, after] = [path.slice(0, at), path.slice(at + 1)]
    const items = valueAt(doc, before)
    if (!Array.isArray(items))
      throw new PlaitError('TYPE_MISMATCH', `${nameOf(before)} must hold an array for ${describe(path[at])}`)
    const test = this.#tests.get(path[at])
    const indexes = test
      ? [...items.keys()].filter((index) => test(items[index]))
      : [matchedIndex(before, items, doc, matcher)]
    return indexes.flatMap((index) => this.resolve([...before, String(index), ...after], doc, matcher))
  }
}

/** No stored value equals it, since stored text has no lone surrogate. */
const UNLIKE_ANY = { '\ud800': null }

/** The first item that makes the document match all by itself, and if possible not just by being in an array. */
function matchedIndex(path: Path, items: readonly unknown[], doc: Document, matcher: Matcher): number {
  const matchesWith = (kept: unknown[]): boolean => matcher.test(applied(doc, [['set', path, kept]]) as Document)
  const tests = matcher.conditions.onItems.filter(([field]) => field === path.join('.'))
  const meetsAll = (item: unknown): boolean => tests.every(([, test]) => test(item)) && matchesWith([item])
  const met = tests.length > 0 ? items.findIndex(meetsAll) : -1
  if (met >= 0) return met
  const isIndifferent = matchesWith([]) && matchesWith([UNLIKE_ANY])
  const index = isIndifferent ? -1 : items.findIndex((item) => matchesWith([item]))
  if (index >= 0) return index
  throw new PlaitError('INVALID_ARGUMENT', `For $, the filter must match one item of the array ${nameOf(path)}`)
}
