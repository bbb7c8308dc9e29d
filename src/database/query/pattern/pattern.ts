import { describe, messageOf, mistake, PlaitError } from '../../../base/errors.js'
import { invalidArgument } from '../../../base/options/arguments.js'
import { QUERY_LIMITS } from '../query-limits.js'
import { Backtracker, type Search } from './backtracker.js'
import { mostSteps } from './cost.js'
import { parse, type Syntax } from './syntax.js'
import { translate } from './translate.js'

export interface Match {
  readonly index: number
  /** The whole match, and then each group. */
  readonly texts: readonly (string | undefined)[]
}

/** Is told how many steps a search took. */
type Spend = (steps: number) => void

/**
 * A caller's regular expression, whose cost is bounded. The runtime's `RegExp` gets the texts on which it cannot be slow,
 * and a `Backtracker` the others. That also takes what `RegExp` would match otherwise than MongoDB.
 */
export class Pattern {
  readonly #name: string
  readonly #regExp: RegExp
  readonly #flags: string
  readonly #syntax: Syntax
  /** Whether `RegExp` is safe, by the number of bits in the length of a text. */
  readonly #isSafe: boolean[] = []
  /** Whether it was given as text, and has what only the `Backtracker` matches as MongoDB does. */
  readonly #needsPcre: boolean
  #backtracker: Backtracker | undefined

  /** Text is read as MongoDB reads it, and a `RegExp` as JavaScript does. `options` replace the flags of a `RegExp`. */
  constructor(name: string, given: unknown, options?: unknown, ignoresCase = false) {
    if (typeof given !== 'string' && !(given instanceof RegExp)) throw invalidArgument(name, 'a pattern', given)
    const text = typeof given === 'string' ? given : given.source
    const letters = options ?? (typeof given === 'string' ? '' : given.flags)
    if (typeof letters !== 'string' || /[^imsxuvdgy]/.test(letters))
      throw invalidArgument(`The options of ${name}`, 'a string of the flags i, m, s, x and u', letters)
    this.#name = `The pattern ${describe(text)} in ${name}`
    // `g` and `y` would make a pattern remember where it last matched.
    const flags = [...new Set(letters.replace(/[dgy]/g, '') + (ignoresCase ? 'i' : ''))].join('')
    // Without `u`, JavaScript would take \p{L} for the text "p{L}".
    const needsUnicode =
      !/[uv]/.test(flags) && /(?:^|[^\\])(?:\\\\)*\\[pP]\{/.test(text.slice(0, QUERY_LIMITS.patternCharacters))
    const isText = (typeof given === 'string' && !flags.includes('v')) || flags.includes('x') || needsUnicode
    try {
      if (text.length > QUERY_LIMITS.patternCharacters)
        throw new RangeError(`it has more than ${QUERY_LIMITS.patternCharacters} characters`)
      const { source, native, flags: used } = isText ? translate(text, flags) : { source: text, native: text, flags }
      this.#regExp = new RegExp(native, `${used}g`)
      this.#flags = used
      this.#syntax = parse(source, used)
      const { hasAtomicGroups, hasEmptyRounds } = this.#syntax
      this.#needsPcre = hasAtomicGroups || (hasEmptyRounds && isText && typeof given === 'string')
    } catch (error) {
      if (error instanceof RangeError) throw this.#tooCostly(error)
      throw mistake(`${this.#name} is not valid: ${messageOf(error).split(': ').at(-1)}`)
    }
  }

  test(text: string, spend?: Spend): boolean {
    // Otherwise, empty rounds change what is matched, but never whether anything is.
    const { hasAtomicGroups, hasReferences } = this.#syntax
    if ((this.#needsPcre && (hasAtomicGroups || hasReferences)) || !this.#isSafeOn(text))
      return !this.matches(text, spend).next().done
    this.#regExp.lastIndex = 0
    if (!this.#regExp.test(text)) return false
    return !this.#splitsPair(text, this.#regExp.lastIndex) || this.#findNatively(text, 0) !== undefined
  }

  *matches(text: string, spend?: Spend): Generator<Match> {
    const limit = QUERY_LIMITS.patternSteps + QUERY_LIMITS.patternStepsPerCharacter * text.length
    const search = { text, limit, steps: 0 }
    for (let from = 0; from <= text.length; ) {
      const before = search.steps
      const isNative = !this.#needsPcre && this.#isSafeOn(text)
      const match = isNative ? this.#findNatively(text, from) : this.#findCounting(search, from)
      spend?.(search.steps - before)
      if (!match) return
      yield match
      from = match.index + ((match.texts[0] as string).length || (this.#splitsPair(text, match.index + 1) ? 2 : 1))
    }
  }

  #splitsPair(text: string, at: number): boolean {
    return (text.codePointAt(at - 1) as number) > 0xffff && /[uv]/.test(this.#flags)
  }

  #isSafeOn(text: string): boolean {
    const bits = 32 - Math.clz32(text.length)
    const allowed = QUERY_LIMITS.nativeSteps + QUERY_LIMITS.patternStepsPerCharacter * 2 ** bits
    this.#isSafe[bits] ??= mostSteps(this.#syntax.root, 2 ** bits, this.#flags) <= allowed
    return this.#isSafe[bits]
  }

  #findNatively(text: string, from: number): Match | undefined {
    this.#regExp.lastIndex = from
    let match = this.#regExp.exec(text)
    // V8 can find an empty match within a surrogate pair, which the standard does not allow.
    while (match && this.#splitsPair(text, match.index)) {
      this.#regExp.lastIndex = match.index + 1
      match = this.#regExp.exec(text)
    }
    return match ? { index: match.index, texts: [...match] } : undefined
  }

  #findCounting(search: Search, from: number): Match | undefined {
    try {
      this.#backtracker ??= new Backtracker(this.#syntax, this.#flags, this.#needsPcre)
      const bounds = this.#backtracker.find(search, from)
      if (!bounds) return undefined
      const texts = Array.from({ length: bounds.length / 2 }, (_, group) =>
        bounds[2 * group + 1] < 0 ? undefined : search.text.slice(bounds[2 * group], bounds[2 * group + 1]),
      )
      return { index: bounds[0], texts }
    } catch (error) {
      throw this.#tooCostly(error)
    }
  }

  #tooCostly(error: unknown): PlaitError {
    return new PlaitError('TOO_LARGE', `${this.#name} costs too much: ${messageOf(error)}`)
  }
}
