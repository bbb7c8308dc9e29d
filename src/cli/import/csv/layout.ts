// Finds a CSV file's separator and header from its first rows.
import { describe, hasCode, malformed, mistake, PlaitError } from '../../../base/errors.js'
import { TRANSFER } from '../../../base/limits.js'
import type { ReadingFlags } from '../records.js'
import type { Text } from '../text/decode.js'
import { numeralOf } from './cells.js'
import { type Dialect, type Row, rowsOf } from './rows.js'

const DELIMITERS = ['\t', ',', ';', '|']
/** Excel's way of naming the separator. */
const SEP_LINE = /^"?sep=([^"\r\n])"?[^\S\r\n]*(?:\r|\n)/i

export interface Layout {
  /** It starts at the header, if there is one. */
  dialect: Dialect
  names: string[]
  /** The line of the header, or 0 if the names were given. */
  headerLine: number
  hasUnquotedName: boolean
  notes: string[]
}

const nameOf = (delimiter: string): string => (delimiter === '\t' ? 'tab' : `'${delimiter}'`)
const filledIn = ({ cells }: Row): number => cells.filter((cell) => cell !== '').length
export const spanOf = (cells: readonly string[]): number => cells.findLastIndex((cell) => cell !== '') + 1

/** The first rows, up to any that cannot be parsed. */
async function sampleOf(text: Text, dialect: Dialect): Promise<{ rows: Row[]; error?: PlaitError }> {
  const rows: Row[] = []
  let characters = 0
  async function* start(): AsyncGenerator<string> {
    for await (const piece of text()) {
      characters += piece.length
      yield piece
    }
  }
  try {
    for await (const more of rowsOf(start(), dialect)) {
      rows.push(...more.slice(0, TRANSFER.sampleRows - rows.length))
      if (rows.length >= TRANSFER.sampleRows || (rows.length > 1 && characters > TRANSFER.sampleCharacters)) break
    }
    return { rows }
  } catch (error) {
    if (hasCode(error, 'MALFORMED') && /--quotes|quote left/.test(error.message)) return { rows, error }
    throw error
  }
}

/** Twice the number of rows that have the same number of cells, and one more if all quotes are in their places. */
async function scoreOf(text: Text, dialect: Dialect): Promise<number> {
  const strict = await sampleOf(text, dialect)
  const { rows } = strict.error ? await sampleOf(text, { ...dialect, quotes: 'none' }) : strict
  const counts = new Map<number, number>()
  for (const { cells } of rows) counts.set(cells.length, (counts.get(cells.length) ?? 0) + 1)
  const single = counts.get(1) ?? 0
  counts.delete(1)
  const agreeing = Math.max(0, ...counts.values())
  return agreeing === 0 || agreeing * 4 < single ? 0 : agreeing * 2 + Number(!strict.error)
}

async function delimiterOf(text: Text, dialect: Dialect): Promise<string> {
  const scores: number[] = []
  for (const delimiter of DELIMITERS) scores.push(await scoreOf(text, { ...dialect, delimiter }))
  const best = Math.max(...scores)
  const found = DELIMITERS.filter((_, at) => scores[at] === best)
  const comma = await sampleOf(text, { ...dialect, delimiter: ',' })
  // A single column whose cells are in quotes may have anything in them.
  const isSingle = !comma.error && comma.rows.every(({ cells }) => cells.length === 1)
  if (best === 0 || (isSingle && best % 2 === 0 && comma.rows[0].cells[0].search(/[\t;|]/) < 0)) return ','
  if (found.length === 1 || found[0] === '\t') return found[0]
  throw mistake(`The cells may be separated by ${found.map(nameOf).join(' or by ')}. Give the --delimiter`)
}

function unsure(reason: string, { line }: Row): PlaitError {
  return mistake(
    `${reason}. Give --header-line ${line} or the right one, or name the columns with --fields if there is no header`,
  )
}

/** A title, or details such as the date of an export, take one or two cells of a row. */
function headerIn(rows: readonly Row[]): Row {
  const used = new Set(rows.flatMap(({ cells }) => cells.flatMap((cell, at) => (cell === '' ? [] : [at])))).size
  const start = rows.findIndex(({ cells }) => spanOf(cells) > Math.min(2, used - 1))
  const header = rows[start]
  const isTitled = header.followsGap || (used > 2 && rows.slice(0, start).every(({ cells }) => spanOf(cells) === 1))
  if (start > 0 && !isTitled)
    throw unsure(`Line ${rows[0].line} has fewer cells than line ${header.line}, so it may be a title`, header)
  const full = rows.find((row) => filledIn(row) === used)
  if (filledIn(header) * 2 <= used) throw unsure(`Line ${header.line} names only some of the columns`, full ?? header)
  const datum = header.cells.find(
    (cell) => numeralOf(cell, '.') ?? numeralOf(cell, ',') ?? /^\d{4}-\d\d-\d\d|^\S+@\S+\.\w+$/.test(cell),
  )
  if (datum !== undefined)
    throw unsure(`Line ${header.line} has ${describe(datum)}, so it may be data and no header`, header)
  return header
}

export async function layoutOf(text: Text, flags: ReadingFlags): Promise<Layout> {
  const { quotes, skipLines, fields, headerLine } = flags
  const declared = SEP_LINE.exec((await text().next()).value ?? '')?.[1]
  const start = { delimiter: ',', quotes, skipLines, firstLine: headerLine ?? (declared ? 2 : 1) }
  const delimiter = flags.delimiter ?? declared ?? (flags.format === 'tsv' ? '\t' : await delimiterOf(text, start))
  const dialect = { ...start, delimiter }
  if (fields && headerLine === undefined)
    return { dialect, names: fields, headerLine: 0, hasUnquotedName: false, notes: [] }
  const { rows, error } = await sampleOf(text, dialect)
  if (error) throw error
  if (rows.length === 0 || rows[0].line !== (headerLine ?? rows[0].line)) {
    throw malformed(
      headerLine ? `Line ${headerLine} is empty, so it is no header` : 'The file has no header and no rows',
    )
  }
  const { cells, isQuoted, line } = headerLine === undefined ? headerIn(rows) : rows[0]
  if (spanOf(cells) > TRANSFER.columns) throw new PlaitError('TOO_LARGE', `A file can have ${TRANSFER.columns} columns`)
  const notes = line > rows[0].line ? [`The header is on line ${line}. The lines above it are left out.`] : []
  return {
    dialect: { ...dialect, firstLine: line },
    names: fields ?? cells.slice(0, spanOf(cells)),
    headerLine: line,
    hasUnquotedName: cells.some((cell, index) => cell !== '' && !isQuoted(index)),
    notes,
  }
}
