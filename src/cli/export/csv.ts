// CSV that import reads back the same, and in which a spreadsheet finds no formula.
import { base64pad } from 'multiformats/bases/base64'
import { PlaitError, printable } from '../../base/errors.js'
import { TRANSFER } from '../../base/limits.js'
import type { Document } from '../../database/index.js'
import { fieldOf } from '../../database/merge/compare.js'
import { ESCAPE, startsAsJson, TOTAL, TYPED_NAME } from '../import/csv/cells.js'
import { kindOf } from '../import/csv/column-type.js'
import type { ColumnType } from '../import/records.js'
import { jsonOf, printableLines } from '../output.js'

const FORMULA = /^\s*[=+\-@＝＋－＠]|^[\t\r\n]/
/** Those that could steer a terminal are written as JSON's escapes. */
const CONTROL = /[^\P{Cc}\t\r\n]|\r(?!\n)/u

function typeOf(value: unknown): ColumnType {
  if (typeof value === 'string') return CONTROL.test(value) ? 'json' : 'text'
  if (typeof value === 'number') return Math.abs(value) < 1e15 && !Object.is(value, -0) ? 'number' : 'json'
  if (typeof value === 'boolean') return 'boolean'
  return value instanceof Date ? 'date' : value instanceof Uint8Array ? 'bytes' : 'json'
}

const needsEscape = (text: string): boolean => text === '' || text.startsWith(ESCAPE) || FORMULA.test(text)
const escaped = (text: string): string => (needsEscape(text) ? ESCAPE + text : text)
const isPlainText = (text: string): boolean =>
  !needsEscape(text) && !TOTAL.test(text) && ['other', 'placeholder'].includes(kindOf(text))

interface Column {
  name: string
  type: ColumnType
  /** Import would find the type by itself, and no cell needs an escape. */
  isPlain: boolean
}

async function columnsOf(docs: AsyncIterable<Document>, primaryKey: string): Promise<Column[]> {
  const columns = new Map<string, Column>()
  const isPlainName = (name: string): boolean =>
    isPlainText(name) && !TYPED_NAME.test(name) && !/^\s*[[{\d]|^sep=|@/i.test(name)
  for await (const doc of docs) {
    for (const name of Object.keys(doc)) {
      const [value, type] = [doc[name], typeOf(doc[name])]
      const column = columns.get(name) ?? { name, type, isPlain: isPlainName(name) }
      columns.set(name, column)
      if (type !== column.type) column.type = 'json'
      column.isPlain &&=
        column.type === 'text'
          ? value !== name && isPlainText(value as string)
          : ['number', 'boolean'].includes(column.type)
    }
    if (columns.size > TRANSFER.columns) {
      throw new PlaitError(
        'TOO_LARGE',
        `The documents have more than ${TRANSFER.columns} different fields. Export them as JSON`,
      )
    }
  }
  return columns.size > 0
    ? [...columns.values()]
    : [{ name: primaryKey, type: 'text', isPlain: isPlainName(primaryKey) }]
}

function cellOf(value: unknown, { type }: Column): string {
  if (value === undefined) return ''
  if (type === 'date') return escaped((value as Date).toISOString())
  if (type === 'bytes') return escaped(base64pad.baseEncode(value as Uint8Array))
  if (typeOf(value) !== 'text') return jsonOf(value)
  return type === 'json' && startsAsJson(value as string) ? ESCAPE + value : escaped(value as string)
}

const quoted = (cell: string): string => (/[",;|\t\r\n]|^\s|\s$/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell)

/** `docs` is read twice. */
export async function* csvOf(
  docs: AsyncIterable<Document>,
  primaryKey: string,
  isForTerminal: boolean,
): AsyncGenerator<string> {
  const columns = await columnsOf(docs, primaryKey)
  const odd = columns.find(({ name }) => CONTROL.test(name))
  if (odd)
    throw new PlaitError(
      'UNSUPPORTED',
      `The field "${printable(odd.name)}" has a control character in its name. Export it as JSON`,
    )
  const lineOf = (cells: string[]): string => {
    const line = cells.map(quoted).join()
    return isForTerminal ? `${printableLines(line)}\n` : `${line}\r\n`
  }
  yield lineOf(columns.map(({ name, type, isPlain }) => (isPlain ? name : `${escaped(name)}:${type}`)))
  for await (const doc of docs) yield lineOf(columns.map((column) => cellOf(fieldOf(doc, column.name), column)))
}
