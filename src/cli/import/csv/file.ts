// CSV and TSV files. They are read twice: to settle each column's type from all of its cells, and to make documents.
import { describe, malformed, messageOf, mistake } from '../../../base/errors.js'
import { setOwn } from '../../../codec/value-decoder.js'
import type { Document } from '../../../database/index.js'
import type { ColumnType, FileRecord, ImportFile, ReadingFlags } from '../records.js'
import type { Text } from '../text/decode.js'
import { type CellRules, cellValue, ESCAPE, TOTAL, TYPED_NAME, WANTED } from './cells.js'
import { ColumnEvidence, kindOf } from './column-type.js'
import { DateColumn } from './date-column.js'
import { type Layout, layoutOf, spanOf } from './layout.js'
import { type Row, rowsOf } from './rows.js'

const LISTED_DOUBTS = 5

interface Column extends CellRules {
  name: string
  index: number
  type: ColumnType | undefined
  evidence: ColumnEvidence | undefined
}

class CsvTable {
  readonly columns: Column[] = []
  readonly #text: Text
  readonly #layout: Layout
  readonly #flags: ReadingFlags
  readonly #absent: ReadonlySet<string>
  /** The columns that have a name, or are ignored by their number. */
  readonly #known = new Set<number>()
  /** `""` is an empty string, unless the file quotes every cell and so has no other way to leave one out. */
  #hasUnquotedCell: boolean

  constructor(text: Text, layout: Layout, flags: ReadingFlags) {
    this.#text = text
    this.#layout = layout
    this.#flags = flags
    this.#absent = new Set(['', ...(flags.null ?? [])])
    this.#hasUnquotedCell = layout.hasUnquotedName
    this.#name()
  }

  /** Gives each column its type, and remarks on them. */
  async settle(): Promise<string[]> {
    const open = this.columns.filter(({ evidence }) => evidence)
    let last: Row | undefined
    let hasEmptyCell = false
    for await (const rows of this.#rows('Checking')) {
      for (const row of rows) {
        for (const { index, evidence, dates } of this.columns) {
          const cell = row.cells[index]
          if (cell === undefined) continue
          this.#hasUnquotedCell ||= !row.isQuoted(index)
          hasEmptyCell ||= cell === ''
          if (!this.#absent.has(cell)) (evidence ?? dates)?.see(cell, row.line)
        }
        if (spanOf(row.cells) > 0) last = row
      }
    }
    if (last) this.#checkIsNoTotal(last)
    const { delimiter } = this.#layout.dialect
    const shown = new Set(open.map(({ evidence }) => evidence?.markIn(delimiter)))
    const [doubts, remarks]: string[][] = [[], []]
    for (const column of open) {
      const inferred = (column.evidence as ColumnEvidence).inferType({ decimal: this.#flags.decimal, shown, delimiter })
      if ('doubt' in inferred) doubts.push(inferred.doubt)
      else {
        column.type = inferred.type
        column.decimal = inferred.decimal
        if (inferred.remark) remarks.push(inferred.remark)
      }
    }
    const dated = this.columns.flatMap(({ dates }) => dates ?? [])
    for (const dates of dated) {
      const inferred = dates.settle(dated)
      if ('doubt' in inferred) doubts.push(inferred.doubt)
      else remarks.push(...inferred.remarks)
    }
    if (hasEmptyCell && !this.#hasUnquotedCell && !this.#flags.keepEmpty && !this.#flags.null?.includes(''))
      remarks.push('Every cell is in quotes, so "" is read as no value. --keep-empty makes it an empty string.')
    if (doubts.length === 0) return remarks
    const more =
      doubts.length > LISTED_DOUBTS
        ? [`${doubts.length - LISTED_DOUBTS} more columns are in doubt. --column "*=text" keeps all as text`]
        : []
    throw mistake([...doubts.slice(0, LISTED_DOUBTS), ...more].join('. '))
  }

  async *records(): AsyncGenerator<FileRecord> {
    for await (const rows of this.#rows('Importing')) {
      for (const row of rows) {
        const record = this.#recordOf(row)
        if (spanOf(row.cells) > 0 || (record.size > 0 && this.#hasUnquotedCell)) yield record
      }
    }
  }

  #name(): void {
    const { names, headerLine } = this.#layout
    const { ignore = [], column: typed = [], decimal = '.', round: rounds = false } = this.#flags
    const types = new Map(typed)
    const taken = new Set<string>()
    for (const number of ignore) if (!names.includes(number)) this.#known.add(Number(number) - 1)
    for (const [index, cell] of names.entries()) {
      const [, bare, own] = TYPED_NAME.exec(cell) ?? []
      const name = own ? bare.slice(Number(bare.startsWith(ESCAPE))) : cell
      if (cell === '' || this.#known.has(index)) continue
      this.#known.add(index)
      if (ignore.includes(name)) continue
      if (taken.has(name)) {
        const cure = `Give --ignore ${index + 1} to leave the second out, --fields to name them anew, or another --header-line`
        throw malformed(
          `${headerLine ? `Line ${headerLine}` : '--fields'} has two columns named ${describe(name)}. ${cure}`,
        )
      }
      taken.add(name)
      const type = types.get(name) ?? (own as ColumnType | undefined) ?? types.get('*')
      const evidence =
        type === undefined || type === 'number'
          ? new ColumnEvidence(name, type === 'number', this.#flags.decimal)
          : undefined
      const dates = type === 'date' ? new DateColumn(name, this.#flags) : undefined
      this.columns.push({ name, index, type, evidence, dates, decimal, rounds, escapes: own !== undefined })
    }
    const unknown = [...types.keys()].find((name) => name !== '*' && !taken.has(name))
    if (unknown !== undefined)
      throw mistake(
        `--column names ${describe(unknown)}, but the columns are ${[...taken].slice(0, 50).map(describe).join(', ')}`,
      )
    this.#checkDateFlags()
  }

  #checkDateFlags(): void {
    const { dateOrder = [], firstYear, timeZone } = this.#flags
    const dated = this.columns.filter(({ dates }) => dates).map(({ name }) => name)
    if (dated.length === 0 && (dateOrder.length > 0 || firstYear !== undefined || timeZone !== undefined))
      throw mistake('--date-order, --first-year and --time-zone are for dates. Give --column NAME=date too')
    const stray = dateOrder.find(([name]) => name !== '*' && !dated.includes(name))
    if (stray) throw mistake(`--date-order names ${describe(stray[0])}, which is not a column of the type date`)
  }

  async *#rows(label: string): AsyncGenerator<Row[]> {
    const { dialect, headerLine, names } = this.#layout
    const isRecord = ({ cells, line }: Row): boolean =>
      line !== headerLine && (cells.length >= names.length || spanOf(cells) > 0)
    for await (const all of rowsOf(this.#text(label), { ...dialect, keepsQuotedEmpty: true })) {
      const rows = all.filter(isRecord)
      for (const row of rows) this.#checkShape(row)
      yield rows
    }
  }

  #checkShape({ cells, line }: Row): void {
    const { names } = this.#layout
    const stray = cells.findIndex((cell, index) => cell !== '' && !this.#known.has(index))
    if (stray >= 0) {
      const cure = `If it is a column, give --ignore ${stray + 1}, or --fields with --header-line to name them all`
      const cause = stray < names.length ? '' : ` Does a cell before it hold the separator, without quotes?`
      throw malformed(
        `Line ${line} has ${describe(cells[stray])} in column ${stray + 1}, which has no name.${cause} ${cure}`,
      )
    }
    if (cells.length < names.length && !this.#flags.ragged) {
      const cure = `Give --ragged if rows may end early, or --skip-lines ${line} if it is no record`
      throw malformed(
        `Line ${line} has ${cells.length} of the ${names.length} cells, starting with ${describe(cells[0])}. ${cure}`,
      )
    }
    if (!this.#flags.skipLines && names.length > 1 && names.every((name, index) => name === cells[index])) {
      throw malformed(
        `Line ${line} repeats the names of the columns. Give --skip-lines ${line}, or --skip-lines none to keep it`,
      )
    }
  }

  #checkIsNoTotal({ cells, line }: Row): void {
    const [label, ...rest] = cells.slice(0, spanOf(cells)).filter((cell) => cell !== '')
    const isExported = this.columns.some(({ escapes }) => escapes)
    if (this.#flags.skipLines || isExported || !TOTAL.test(label) || rest.length === 0) return
    if (rest.some((cell) => kindOf(cell) === 'other' && !/\d/.test(cell))) return
    throw mistake(
      `Line ${line} starts with ${describe(label)}, so it may be a row of totals. Give --skip-lines ${line}, or --skip-lines none to keep it`,
    )
  }

  /** Whether an empty cell is an empty string, and not the lack of a value. An empty `_id` asks for a new one. */
  #isEmptyString({ name, type = 'text' }: Column, isQuoted: boolean): boolean {
    if ((type !== 'text' && type !== 'json') || name === '_id' || this.#flags.null?.includes('')) return false
    return this.#flags.keepEmpty === true || (isQuoted && this.#hasUnquotedCell)
  }

  #recordOf({ cells, isQuoted, line }: Row): FileRecord {
    const doc: Document = {}
    let size = 0
    for (const column of this.columns) {
      const { name, index, type = 'text' } = column
      const cell = cells[index]
      if (cell === undefined) continue
      if (cell === '' ? !this.#isEmptyString(column, isQuoted(index)) : this.#absent.has(cell)) continue
      let value: unknown
      let reason = `It is not ${WANTED[type]}`
      try {
        value = cellValue(cell, type, column)
      } catch (error) {
        reason = messageOf(error)
      }
      if (value === undefined) {
        const cure = `--column ${describe(`${name}=text`)} keeps it as it is`
        throw malformed(`Line ${line} has ${describe(cell)} in column ${describe(name)}. ${reason}. ${cure}`)
      }
      setOwn<unknown>(doc, name, value)
      size += name.length + cell.length
    }
    return { doc, line, size }
  }
}

export async function readCsv(text: Text, flags: ReadingFlags): Promise<ImportFile> {
  const { collection } = flags
  if (collection === undefined) throw mistake('Give the --collection that the rows go to')
  if (flags.keepEmpty && flags.null?.includes('')) throw mistake('--keep-empty and --null "" contradict each other')
  const layout = await layoutOf(text, flags)
  const table = new CsvTable(text, layout, flags)
  const notes = [...layout.notes, ...(await table.settle())]
  const columns = Object.fromEntries(table.columns.map(({ name, type = 'text' }) => [name, type]))
  return { parts: [{ collection, records: table.records() }], notes, columns }
}
