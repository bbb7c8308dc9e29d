import { describe } from '../../base/errors.js'
import { BOOLEAN, CODE, type Decimal, numeralOf, PLACEHOLDER } from './csv-cells.js'
import { lossIn } from './json-values.js'
import type { ColumnType } from './records.js'

/**
 * `plain` is the same number with either decimal mark, and `point` and `comma` are numbers with that mark alone.
 * `either` is two different ones, as 1,234 is. `grouped…` has thousands and no fraction, as an IP address may.
 */
type Kind =
  | 'plain'
  | 'point'
  | 'comma'
  | 'either'
  | 'groupedPoint'
  | 'groupedComma'
  | 'code'
  | 'boolean'
  | 'placeholder'
  | 'other'

interface Sighting {
  cell: string
  line: number
  count: number
}

export function kindOf(cell: string): Kind {
  if (CODE.test(cell)) return 'code'
  if (/^-?\d+$/.test(cell)) return 'plain'
  const [point, comma] = [numeralOf(cell, '.'), numeralOf(cell, ',')]
  if (point === undefined && comma === undefined)
    return BOOLEAN.test(cell) ? 'boolean' : PLACEHOLDER.test(cell) ? 'placeholder' : 'other'
  if (/^\D?0\d/.test(cell) || lossIn((point ?? comma) as string) === 'range') return 'other'
  if (point !== undefined && comma !== undefined) return point === comma ? 'plain' : 'either'
  if (point !== undefined) return cell.includes('.') ? 'point' : 'groupedPoint'
  return cell.includes(',') ? 'comma' : 'groupedComma'
}

const NUMBERS: Record<Decimal, Kind[]> = {
  '.': ['plain', 'either', 'point', 'groupedPoint'],
  ',': ['plain', 'either', 'comma', 'groupedComma'],
}

/** A type, with a remark if people might expect another. Or else what has to be settled. */
export type Verdict = { type: ColumnType; decimal: Decimal; remark?: string } | { doubt: string }

export interface Setting {
  /** As `--decimal` gives it. */
  decimal: Decimal | undefined
  /** The decimal marks that the columns of the file show. */
  shown: ReadonlySet<Decimal | undefined>
  delimiter: string
}

const where = ({ cell, line }: Sighting): string => `${describe(cell)} on line ${line}`

/** Works out the type of a column from all of its cells. */
export class ColumnEvidence {
  readonly #name: string
  readonly #kinds = new Map<Kind, Sighting>()
  #eitherWithComma: Sighting | undefined

  constructor(name: string) {
    this.#name = name
  }

  see(cell: string, line: number): void {
    const kind = kindOf(cell)
    const known = this.#kinds.get(kind)
    if (known) known.count++
    else this.#kinds.set(kind, { cell, line, count: 1 })
    if (kind === 'either' && cell.includes(',')) this.#eitherWithComma ??= { cell, line, count: 1 }
  }

  /** The decimal mark that this column shows, if it holds only numbers. Where commas separate, "1,2" may be a list. */
  markIn(delimiter: string): Decimal | undefined {
    const fits = (mark: Decimal): boolean => [...this.#kinds.keys()].every((kind) => NUMBERS[mark].includes(kind))
    if (this.#kinds.has('point') && fits('.')) return '.'
    return this.#kinds.has('comma') && fits(',') && delimiter !== ',' ? ',' : undefined
  }

  /** `isNumber` is set if a flag has said so, which leaves only the decimal mark open. */
  verdict(setting: Setting, isNumber: boolean): Verdict {
    const { decimal, isSure } = this.#decimal(setting)
    const isText = !isNumber && this.#kinds.has('code')
    const numeric = isSure ? NUMBERS[decimal] : [...new Set(Object.values(NUMBERS).flat())]
    const [numbers, others] = this.#split(numeric)
    const [booleans, rest] = this.#split(['boolean'])
    const outnumber = (some: Sighting[], odd: Sighting[]): boolean =>
      some.length > 0 && (countOf(some) >= countOf(odd) || odd.every((each) => each === this.#kinds.get('placeholder')))
    if (!isText && (isNumber || outnumber(numbers, others))) {
      if (others.length > 0 && !isNumber) return this.#mixed('numbers', others[0])
      const open = this.#eitherWithComma ?? this.#split(['plain', 'point'])[1][0]
      if (isSure || !open) return { type: 'number', decimal }
      const cure = `Give the decimal mark, as --decimal , or --decimal . or else ${this.#asText}`
      return {
        doubt: `Column ${describe(this.#name)} has ${where(open)}, which can be read in more than one way. ${cure}`,
      }
    }
    if (!isText && outnumber(booleans, rest))
      return rest.length > 0 ? this.#mixed('true and false', rest[0]) : { type: 'boolean', decimal }
    const cause = this.#kinds.get('code') ?? others[0]
    const mightBeNumbers = numbers.length > 0 || /^[^\p{L}\d]{0,3}\d[\d\s.,]{0,32}\D{0,5}$/u.test(cause?.cell ?? '')
    return {
      type: 'text',
      decimal,
      remark: mightBeNumbers ? `Column ${describe(this.#name)} is text, because of ${where(cause)}.` : undefined,
    }
  }

  #decimal({ decimal, shown, delimiter }: Setting): { decimal: Decimal; isSure: boolean } {
    const has = (kind: Kind): boolean => this.#kinds.has(kind)
    const elsewhere = (['.', ','] as const).filter((mark) => shown.has(mark))
    const hasComma = has('comma') || has('groupedPoint') || this.#eitherWithComma !== undefined
    let mark = decimal
    if (has('point') !== has('comma')) mark ??= has('point') ? '.' : delimiter === ',' ? undefined : ','
    else if (!has('point') && elsewhere.length === 1) mark ??= elsewhere[0]
    else if (delimiter === ',' && !hasComma) mark ??= '.'
    return { decimal: mark ?? '.', isSure: mark !== undefined }
  }

  /** The first cell of each of these kinds, and of each other kind, in the order of the file. */
  #split(kinds: readonly Kind[]): [Sighting[], Sighting[]] {
    const of = (isIn: boolean): Sighting[] =>
      [...this.#kinds].filter(([kind]) => kinds.includes(kind) === isIn).map(([, seen]) => seen)
    return [of(true), of(false)]
  }

  get #asText(): string {
    return `--column ${describe(`${this.#name}=text`)}`
  }

  #mixed(what: string, odd: Sighting): Verdict {
    const cures = [
      `--null ${describe(odd.cell)} if that means no value`,
      `--skip-lines ${odd.line} if the row is no record`,
    ]
    return {
      doubt: `Column ${describe(this.#name)} holds ${what}, but has ${where(odd)}. Give ${cures.join(', ')}, or ${this.#asText}`,
    }
  }
}

const countOf = (sightings: readonly Sighting[]): number => sightings.reduce((sum, { count }) => sum + count, 0)
