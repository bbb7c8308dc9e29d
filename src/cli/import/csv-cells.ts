// What the text of one cell may stand for. Export writes cells by the same rules.
import { base64pad } from 'multiformats/bases/base64'
import { fromDate } from '../../database/transfer/extended-json.js'
import { exactValue, lossIn } from './json-values.js'
import { COLUMN_TYPES, type ColumnType } from './records.js'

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

export interface CellRules {
  decimal: Decimal
  rounds: boolean
  /** The type comes from the header. */
  escapes: boolean
}

function numberOf(cell: string, { decimal, rounds }: CellRules): number | undefined {
  if (/^-?\d{1,15}$/.test(cell)) return Number(cell)
  const numeral = numeralOf(cell, decimal)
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
  if (type === 'date') return fromDate(cell)
  if (type === 'bytes') return bytesOf(cell)
  return isEscaped || !startsAsJson(cell) ? cell : exactValue(cell, 'It', { rounds: rules.rounds })
}

export const WANTED: Record<ColumnType, string> = {
  text: 'text',
  number: 'a number that can be stored exactly. --null, --decimal or --round may settle that',
  boolean: 'true or false',
  date: 'a date such as 2024-01-31, or a time with its zone such as 2024-01-31T09:30:00Z',
  bytes: 'base64',
  json: 'JSON',
}
