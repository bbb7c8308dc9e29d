import { describe } from '../../../base/errors.js'
import { lossIn } from '../json/values.js'
import type { ColumnType } from '../records.js'
import { BOOLEAN, CODE, type Decimal, formattedNumberIn, numeralOf, PLACEHOLDER } from './cells.js'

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

const ANY_NUMBER = [...new Set(Object.values(NUMBERS).flat())]

/** A type, with a remark if people might expect another. Or else what has to be settled. */
export type InferredType = { type: ColumnType; decimal: Decimal; remark?: string } | { doubt: string }

export interface FileEvidence {
  /** As `--decimal` gives it. */
  decimal: Decimal | undefined
  /** The decimal marks that the columns of the file show. */
  shown: ReadonlySet<Decimal | undefined>
  delimiter: string
}

const where = ({ cell, line }: Sighting): string => `${describe(cell)} on line ${line}`

function tally(kinds: Map<Kind, Sighting>, kind: Kind, cell: string, line: number): void {
  const known = kinds.get(kind)
  if (known) known.count++
  else kinds.set(kind, { cell, line, count: 1 })
}

/** Works out the type of a column from all of its cells. */
export class ColumnEvidence {
  readonly #name: string
  /** A flag or the header has said so, which leaves only the way to read the numbers open. */
  readonly #isNumber: boolean
  /** The kinds that are numbers with the decimal mark that a flag gives, or with any. */
  readonly #ordinary: Kind[]
  /** Here a formatted number, such as (75.00) or $5, counts as `other`. */
  readonly #asWritten = new Map<Kind, Sighting>()
  /** Here a formatted number counts as the kind of its digits. */
  readonly #unformatted = new Map<Kind, Sighting>()
  /** The first number with each currency or `%`, and with none. */
  readonly #units = new Map<string, Sighting>()
  #firstFormatted: Sighting | undefined
  #ledgerSign: Sighting | undefined
  /** A cell such as (75.00) is an amount, while (1) may be a footnote. */
  #hasLedgerAmount = false
  #hasMinus = false
  #eitherWithComma: Sighting | undefined
  #bareEitherWithComma: Sighting | undefined

  constructor(name: string, isNumber: boolean, decimal: Decimal | undefined) {
    this.#name = name
    this.#isNumber = isNumber
    this.#ordinary = decimal ? NUMBERS[decimal] : ANY_NUMBER
  }

  see(cell: string, line: number): void {
    const kind = kindOf(cell)
    const formatted = kind === 'other' ? formattedNumberIn(cell) : undefined
    const bareKind = formatted ? kindOf(formatted.bare) : kind
    tally(this.#asWritten, kind, cell, line)
    tally(this.#unformatted, bareKind, cell, line)
    if (!formatted && (kind === 'other' || kind === 'placeholder' || kind === 'boolean')) return
    const [sighting, unit] = [{ cell, line, count: 1 }, formatted?.unit ?? '']
    if (!this.#units.has(unit)) this.#units.set(unit, sighting)
    if (kind === 'either' && cell.includes(',')) this.#eitherWithComma ??= sighting
    if (bareKind === 'either' && cell.includes(',')) this.#bareEitherWithComma ??= sighting
    if (formatted) this.#firstFormatted ??= sighting
    if (!formatted?.hasLedgerSign) this.#hasMinus ||= /^[-−]/.test(cell)
    else {
      this.#ledgerSign ??= sighting
      this.#hasLedgerAmount ||= /[.,]/.test(cell)
    }
  }

  /** Without being told, formats are read only where they are the sign of some amounts among ordinary numbers. */
  get #readsFormats(): boolean {
    if (this.#isNumber) return true
    if (!this.#hasLedgerAmount || this.#hasMinus || [...this.#units.keys()].some((unit) => unit !== '')) return false
    const odd = [...this.#asWritten].filter(([kind]) => !this.#ordinary.includes(kind)).map(([, seen]) => seen)
    return !this.#asWritten.has('code') && countOf(odd) * 2 <= countOf([...this.#asWritten.values()])
  }

  get #kinds(): Map<Kind, Sighting> {
    return this.#readsFormats ? this.#unformatted : this.#asWritten
  }

  /** The first cell such as 1,234. */
  get #openComma(): Sighting | undefined {
    return this.#readsFormats ? this.#bareEitherWithComma : this.#eitherWithComma
  }

  /** The decimal mark that this column shows, if it holds only numbers. Where commas separate, "1,2" may be a list. */
  markIn(delimiter: string): Decimal | undefined {
    const fits = (mark: Decimal): boolean => [...this.#kinds.keys()].every((kind) => NUMBERS[mark].includes(kind))
    if (this.#kinds.has('point') && fits('.')) return '.'
    return this.#kinds.has('comma') && fits(',') && delimiter !== ',' ? ',' : undefined
  }

  inferType(file: FileEvidence): InferredType {
    const isNumber = this.#isNumber
    const { decimal, isSure } = this.#decimal(file)
    const isText = !isNumber && this.#kinds.has('code')
    const numeric = isSure ? NUMBERS[decimal] : ANY_NUMBER
    const [numbers, others] = this.#split(numeric)
    const [booleans, rest] = this.#split(['boolean'])
    const outnumber = (some: Sighting[], odd: Sighting[]): boolean =>
      some.length > 0 && (countOf(some) >= countOf(odd) || odd.every((each) => each === this.#kinds.get('placeholder')))
    if (!isText && (isNumber || outnumber(numbers, others))) {
      if (others.length > 0 && !isNumber) return this.#mixed('numbers', others[0])
      const open = this.#openComma ?? this.#split(['plain', 'point'])[1][0]
      if (isSure || !open) return this.#numbers(decimal)
      const cure = `Give the decimal mark, as --decimal , or --decimal . or else ${this.#as('text')}`
      return {
        doubt: `Column ${describe(this.#name)} has ${where(open)}, which can be read in more than one way. ${cure}`,
      }
    }
    if (!isText && outnumber(booleans, rest))
      return rest.length > 0 ? this.#mixed('true and false', rest[0]) : { type: 'boolean', decimal }
    const cause = this.#kinds.get('code') ?? others[0]
    const mightBeNumbers = numbers.length > 0 || /^[^\p{L}\d]{0,3}\d[\d\s.,]{0,32}\D{0,5}$/u.test(cause?.cell ?? '')
    const isFormatted = cause !== undefined && !this.#unformatted.has('other') && !isText && this.#firstFormatted
    const cure = isFormatted ? ` ${this.#as('number')} reads it as numbers.` : ''
    const remark = `Column ${describe(this.#name)} is text, because of ${cause && where(cause)}.${cure}`
    return { type: 'text', decimal, remark: mightBeNumbers || isFormatted ? remark : undefined }
  }

  /** A number does not keep its unit, so a column must not have two. */
  #numbers(decimal: Decimal): InferredType {
    const column = `Column ${describe(this.#name)}`
    const units = [...this.#units].filter(([unit]) => unit !== '' || this.#units.has('%'))
    if (units.length > 1) {
      const [first, second] = units.map(([, seen]) => where(seen))
      return {
        doubt: `${column} has ${first} but ${second}, and numbers would lose the unit. Give ${this.#as('text')}`,
      }
    }
    const [unit] = units[0] ?? []
    const remarks = [
      this.#ledgerSign && `${column} has ${where(this.#ledgerSign)}, which is read as negative, as in accounts.`,
      unit === '%' && `${column} holds percentages, which become fractions: 50% is 0.5.`,
      unit && unit !== '%' && `${column} is in ${describe(unit)}, which is not stored.`,
    ]
    return { type: 'number', decimal, remark: remarks.filter(Boolean).join(' ') }
  }

  #decimal({ decimal, shown, delimiter }: FileEvidence): { decimal: Decimal; isSure: boolean } {
    const has = (kind: Kind): boolean => this.#kinds.has(kind)
    const elsewhere = (['.', ','] as const).filter((mark) => shown.has(mark))
    const hasComma = has('comma') || has('groupedPoint') || this.#openComma !== undefined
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

  #as(type: ColumnType): string {
    return `--column ${describe(`${this.#name}=${type}`)}`
  }

  #mixed(what: string, odd: Sighting): InferredType {
    const isAmount = what === 'numbers' && kindOf(odd.cell) === 'other' && formattedNumberIn(odd.cell) !== undefined
    const cures = [
      ...(isAmount ? [`${this.#as('number')} if that is a number too`] : []),
      `--null ${describe(odd.cell)} if that means no value`,
      `--skip-lines ${odd.line} if the row is no record`,
    ]
    return {
      doubt: `Column ${describe(this.#name)} holds ${what}, but has ${where(odd)}. Give ${cures.join(', ')}, or ${this.#as('text')}`,
    }
  }
}

const countOf = (sightings: readonly Sighting[]): number => sightings.reduce((sum, { count }) => sum + count, 0)
