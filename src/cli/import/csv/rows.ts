import { type CsvError, Parser } from 'csv-parse'
import { malformed } from '../../../base/errors.js'
import { TRANSFER } from '../../../base/limits.js'
import { linesIn } from '../../../codec/utf8.js'
import type { ReadingFlags } from '../records.js'

export interface Row {
  cells: string[]
  /** Whether the cell at an index was in quotes. It is worked out only if asked, which few rows are. */
  isQuoted(index: number): boolean
  line: number
  /** An empty row lies just above it. */
  followsGap: boolean
}

export interface Dialect extends Pick<ReadingFlags, 'quotes' | 'skipLines'> {
  delimiter: string
  /** The lines above this one are not parsed, so they may hold anything. */
  firstLine: number
  /** Keeps a row whose cells are all empty if one of them is in quotes. */
  keepsQuotedEmpty?: boolean
}

const STRAY = 'If quotes are part of the text, give --quotes loose, or --quotes none if no cell is put in them'
const PROBLEMS: Record<string, string> = {
  CSV_QUOTE_NOT_CLOSED: `opens a quote that never closes. Was the file cut short? ${STRAY}`,
  CSV_MAX_RECORD_SIZE: `starts a row of more than ${TRANSFER.recordCharacters} characters. Is a quote left open?`,
}

interface ParsedRow {
  record: string[]
  raw: string
}

/**
 * The parser tells a `cast` function which cells were in quotes, but one makes it over ten times slower. So the row's
 * raw text is cut at each `separator`, and a cell takes one piece, and one more for each separator that it holds.
 */
function quotedIn({ record, raw }: ParsedRow, separator: string): boolean[] {
  if (!raw.includes('"')) return []
  const pieces = raw.split(separator)
  let at = 0
  const quoted = record.map((cell) => {
    const isQuoted = /^\s*"/.test(pieces[at] ?? '')
    at += cell.includes(separator) ? cell.split(separator).length : 1
    return isQuoted
  })
  return at === pieces.length ? quoted : []
}

/** Takes each row as it is parsed: a stream would drop those before an error, and with them the count of lines. */
class RowParser extends Parser {
  rows: ParsedRow[] = []

  override push(row: ParsedRow | null): boolean {
    if (row) this.rows.push(row)
    return true
  }

  feed(text: string | undefined): Promise<CsvError | undefined> {
    return new Promise((resolve) => {
      const done = (error?: Error | null): void => resolve((error ?? undefined) as CsvError | undefined)
      if (text === undefined) this.end(done)
      else this.write(text, done)
    })
  }
}

async function* fromLine(
  first: number,
  pieces: AsyncIterable<string> | Iterable<string>,
): AsyncGenerator<string | undefined> {
  let line = 1
  for await (const piece of pieces) {
    let start = 0
    for (const end of line < first ? piece.matchAll(/\r\n?|\n/g) : []) {
      start = end.index + end[0].length
      if (++line === first) break
    }
    if (line >= first && start < piece.length) yield piece.slice(start)
  }
  yield undefined
}

/** The rows that are not empty or skipped, some at a time. Spaces around a cell go, unless they are within its quotes. */
export async function* rowsOf(
  pieces: AsyncIterable<string> | Iterable<string>,
  { delimiter, quotes, firstLine, skipLines = [], keepsQuotedEmpty }: Dialect,
): AsyncGenerator<Row[]> {
  const parser = new RowParser({
    delimiter,
    quote: quotes === 'none' ? null : '"',
    relax_quotes: quotes === 'loose',
    record_delimiter: ['\r\n', '\n', '\r'],
    relax_column_count: true,
    max_record_size: TRANSFER.recordCharacters,
    trim: true,
    raw: true,
  }).on('error', () => {})
  // Of a longer delimiter, the parser's raw text has only the first byte.
  const separator = Buffer.from(delimiter).toString('utf8', 0, 1)
  let line = firstLine
  let followsGap = false
  for await (const piece of fromLine(firstLine, pieces)) {
    const error = await parser.feed(piece)
    const rows: Row[] = []
    for (const row of parser.rows.splice(0)) {
      const cells = row.record
      let quoted: boolean[] | undefined
      const isQuoted = (index: number): boolean => {
        quoted ??= quotedIn(row, separator)
        return quoted[index] === true
      }
      const isEmpty = cells.every((cell) => cell === '') && !(keepsQuotedEmpty && cells.some((_, at) => isQuoted(at)))
      if (!isEmpty && !skipLines.some(([from, to]) => line >= from && line <= to))
        rows.push({ cells, isQuoted, line, followsGap })
      followsGap = isEmpty
      line += 1 + linesIn(cells.join())
    }
    yield rows
    if (error) throw malformed(`Line ${line} ${PROBLEMS[error.code] ?? `has a quote within a cell. ${STRAY}`}`)
  }
}
