// What the text of one cell may stand for. Export writes cells by the same rules.
import { base64pad } from 'multiformats/bases/base64'
import { exactValue, lossIn } from '../json/values.js'
import { COLUMN_TYPES, type ColumnType } from '../records.js'
import type { DateColumn } from './date-column.js'

export type Decimal = '.' | ','

/** A header cell such as `zip:text`, as export writes them where a column could be misread. */
export const TYPED_NAME = new RegExp(`^(.*):(${COLUMN_TYPES.join('|')})$`, 's')
/** Under such a header, it is dropped from the start of a cell, and what follows is text. */
export const ESCAPE = "'"

export const BOOLEAN = /^(?:true|false)$/i
/** Digits that a number would not keep: those of postcodes, phone numbers and long ids. */
export const CODE = /^(?:0\d+|\+\d{7,}|-?\d{16,})$/
export const PLACEHOLDER =
  /^(?:n\/?a|n\.a\.|nan|null|nil|none|undefined|unknown|[-+]?inf(?:inity)?|[-–—?.]+|\\N|#[\w/]+[!?]?)$/i
export const TOTAL = /^(?:grand |sub)?(?:totals?|totale|totaal|sum|summe|somme|suma|gesamt|итого|合计|合計):?$/i

const numeralWith = (point: string, group: string): RegExp =>
  new RegExp(
    `^[-+−]?(?=${point}?\\d)(?:\\d*|[1-9]\\d{0,2}(?:[${group}\u00a0\u202f\u2009'’]\\d{3})+)(?:${point}\\d+)?(?:e[-+]?\\d+)?$`,
    'i',
  )
const NUMERALS = { '.': numeralWith('\\.', ','), ',': numeralWith(',', '.') }

/** The cell as JavaScript would write it, if it is a number with this decimal mark. */
export function numeralOf(cell: string, decimal: Decimal): string | undefined {
  if (!NUMERALS[decimal].test(cell)) return undefined
  const bare = cell.replace(decimal === '.' ? /[^\d.e+−-]/gi : /[^\d,e+−-]/gi, '')
  return bare.replace(',', '.').replace('−', '-')
}

/** A number as a spreadsheet or a ledger shows it, taken apart. */
export interface FormattedNumber {
  /** With its sign in front, and its decimal mark and thousands as they were. */
  bare: string
  /** A currency or `%`, or empty. */
  unit: string
  /** It is negative by brackets, or by a minus at its end. */
  hasLedgerSign: boolean
}

const CURRENCIES = new Set(Intl.supportedValuesOf('currency'))
const UNIT = String.raw`[A-Z]{0,2}\p{Sc}|[A-Z]{3}|kr\.?|zł|Kč|Ft|Fr\.|%`
const UNIT_AT_AN_END = new RegExp(`^([-+(]?) ?(${UNIT}) ?(.*)$|^(.*?) ?(${UNIT}) ?([-)]?)$`, 'u')
const LONGEST_FORMATTED = 64

/** Takes apart cells such as `(1,200.50)`, `75.00-`, `-$5`, `1 234,50 €`, `12%`, `1,20,000` and full-width digits. */
export function formattedNumberIn(cell: string): FormattedNumber | undefined {
  if (cell.length > LONGEST_FORMATTED || /[a-z]{3}/.test(cell) || !/[\d０-９]|\p{Sc}/u.test(cell)) return undefined
  const plain = cell
    .replace(/[！-～￠-￦]/g, (wide) => wide.normalize('NFKC'))
    .replace(/[−–]/g, '-')
    .replace(/\s+/g, ' ')
    .trim()
  const [, before = '', leading, after = '', start = '', trailing, end = ''] = UNIT_AT_AN_END.exec(plain) ?? []
  const unit = leading ?? trailing ?? ''
  if (/^[A-Z]{3}$/.test(unit) && !CURRENCIES.has(unit)) return undefined
  const signed = unit === '' ? plain : before + after + start + end
  // The accounting format shows zero as a dash beside the currency.
  if (signed === '-' && unit !== '%') return { bare: '0', unit, hasLedgerSign: false }
  const [, inBrackets, beforeMinus] = /^\( ?([\d.,].*?) ?\)$|^([\d.,].*?) ?-$/.exec(signed) ?? []
  const negated = inBrackets ?? beforeMinus
  const bare = (negated === undefined ? signed.replace(/^([-+]) /, '$1') : `-${negated}`)
    .replaceAll(' ', '\u00a0')
    .replace(/^[-+]?[1-9]\d?(?:,\d\d)+,\d{3}(?![\d,])/, (lakhs) => lakhs.replaceAll(',', ''))
  if ((numeralOf(bare, '.') ?? numeralOf(bare, ',')) === undefined) return undefined
  return { bare, unit, hasLedgerSign: negated !== undefined }
}

function formattedNumeralOf(cell: string, decimal: Decimal): string | undefined {
  const { bare = '', unit } = formattedNumberIn(cell) ?? {}
  const numeral = numeralOf(bare, decimal)?.replace(/^-(?=[0.]+$)/, '')
  if (numeral === undefined || unit !== '%') return numeral
  // Moving the point is exact, and a division by 100 is not.
  return /e/i.test(numeral) ? undefined : `${numeral}e-2`
}

export interface CellRules {
  decimal: Decimal
  rounds: boolean
  /** The type comes from the header. */
  escapes: boolean
  /** Of a column of the type `date`. */
  dates?: DateColumn
}

function numberOf(cell: string, { decimal, rounds }: CellRules): number | undefined {
  if (/^-?\d{1,15}$/.test(cell)) return Number(cell)
  const numeral = numeralOf(cell, decimal) ?? formattedNumeralOf(cell, decimal)
  if (numeral === undefined) return undefined
  const isLong = /^[-+]?\d+$/.test(numeral) && !Number.isSafeInteger(Number(numeral))
  const loss = lossIn(numeral) ?? (isLong ? 'digits' : undefined)
  return loss === undefined || (loss === 'digits' && rounds) ? Number(numeral) : undefined
}

function bytesOf(cell: string): Uint8Array | undefined {
  try {
    return base64pad.baseDecode(cell)
  } catch {
    return undefined
  }
}

/** Whether a column of the type `json` takes the cell for JSON, and not for text. */
export const startsAsJson = (cell: string): boolean =>
  /^[[{"]|^(?:true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:e[-+]?\d+)?)$/.test(cell)

/** Gives nothing for a cell that is not of the type. */
export function cellValue(given: string, type: ColumnType, rules: CellRules): unknown {
  const isEscaped = rules.escapes && given.startsWith(ESCAPE)
  const cell = isEscaped ? given.slice(1) : given
  if (type === 'text') return cell
  if (type === 'number') return numberOf(cell, rules)
  if (type === 'boolean') return BOOLEAN.test(cell) ? cell.length === 4 : undefined
  if (type === 'date') return rules.dates?.dateOf(cell)
  if (type === 'bytes') return bytesOf(cell)
  return isEscaped || !startsAsJson(cell) ? cell : exactValue(cell, 'It', { rounds: rules.rounds })
}

export const WANTED: Record<ColumnType, string> = {
  text: 'text',
  number: 'a number that can be stored exactly. --null, --decimal or --round may settle that',
  boolean: 'true or false',
  date: 'a date such as 2024-01-31, 31/01/2024 or Jan 31, 2024, with or without a time',
  bytes: 'base64',
  json: 'JSON',
}
