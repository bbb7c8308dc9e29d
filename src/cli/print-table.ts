import { printable } from '../base/errors.js'
import { isPlainObject } from '../codec/value-encoder.js'
import { fieldOf } from '../database/merge/compare.js'
import { jsonOf, type Pieces, pour } from './output.js'

/** The rows that set the widths, so that a long table starts at once. */
const MEASURED_ROWS = 1000
/** One long cell does not pad all others. */
const WIDEST_PADDING = 80
const NARROWEST_CUT = 12
const MOST_FIELDS = 64
const GAP = '  '

/** A value for people: text as it is, and the rest as JSON. */
export function textOf(value: unknown): string {
  if (value instanceof Date) return value.toISOString()
  if (typeof value === 'object') return jsonOf(value)
  return value === undefined ? '' : String(value)
}

type Measure = (text: string) => number

function cut(text: string, width: number, widthOf: Measure): string {
  if (widthOf(text) <= width) return text
  let kept = ''
  for (const { segment } of new Intl.Segmenter().segment(text.slice(0, 16 * width))) {
    if (widthOf(kept + segment) >= width) break
    kept += segment
  }
  return `${kept}…`
}

/** Narrows the widest columns until a row fits. */
function fitted(widths: readonly number[], room: number): number[] {
  let most = Math.min(room, Math.max(...widths))
  const total = (): number => widths.reduce((sum, width) => sum + Math.min(width, most) + GAP.length, -GAP.length)
  while (most > NARROWEST_CUT && total() > room) most--
  return widths.map((width) => Math.min(width, most))
}

async function* linesOf(
  head: readonly string[],
  rows: Pieces<readonly unknown[]>,
  cuts: boolean,
): AsyncGenerator<string> {
  const { default: stringWidth } = await import('string-width')
  const widthOf: Measure = (text) => stringWidth(text.slice(0, 16 * WIDEST_PADDING))
  const room = cuts && process.stdout.isTTY ? process.stdout.columns || Infinity : Infinity
  const first = [head.map(printable)]
  let widths: number[] | undefined
  const lineOf = (cells: readonly string[]): string => {
    widths ??= fitted(
      head.map((_, at) => Math.max(...first.map((row) => widthOf(row[at])))),
      room,
    )
    const padded = widths.map((width, at) => {
      const cell = room < Infinity ? cut(cells[at], width, widthOf) : cells[at]
      return cell + ' '.repeat(Math.max(0, Math.min(width, WIDEST_PADDING) - widthOf(cell)))
    })
    return `${padded.join(GAP).trimEnd()}\n`
  }
  for await (const row of rows) {
    const cells = row.map((value) => printable(textOf(value)))
    if (widths) yield lineOf(cells)
    else if (first.push(cells) > MEASURED_ROWS) yield* first.map(lineOf)
  }
  if (!widths) yield* first.map(lineOf)
}

/** On a terminal, long cells are cut to fit, unless they are there to be copied. */
export function printTable(head: readonly string[], rows: Pieces<readonly unknown[]>, cuts = true): Promise<void> {
  return pour(linesOf(head, rows, cuts))
}

/** A column for each field, unless there are too many for that. */
export async function printDocuments(docs: readonly unknown[]): Promise<void> {
  const fields = new Set<string>()
  for (const doc of docs) {
    if (isPlainObject(doc)) for (const field in doc) fields.add(field)
    if (!isPlainObject(doc) || fields.size > MOST_FIELDS) return pour(docs.map((each) => `${jsonOf(each)}\n`))
  }
  const head = [...fields]
  function* rows(): Generator<unknown[]> {
    for (const doc of docs) yield head.map((field) => fieldOf(doc as Record<string, unknown>, field))
  }
  if (docs.length > 0) await printTable(head, rows())
}
