import { extname } from 'node:path'
import { malformed, mistake } from '../../base/errors.js'
import type { Source } from '../files.js'
import { readCsv } from './csv/file.js'
import { readJson } from './json/file.js'
import { JsonScanner } from './json/scanner.js'
import type { ImportFile, ReadingFlags } from './records.js'
import { encodingOf, type Text, textOf } from './text/decode.js'

const BY_EXTENSION: Record<string, ReadingFlags['format']> = {
  '.json': 'json',
  '.jsonl': 'jsonl',
  '.ndjson': 'jsonl',
  '.csv': 'csv',
  '.tsv': 'csv',
}
const CSV_FLAGS = [
  'delimiter',
  'quotes',
  'headerLine',
  'fields',
  'skipLines',
  'ragged',
  'decimal',
  'null',
  'column',
  'keepEmpty',
  'dateOrder',
  'firstYear',
  'timeZone',
] as const

/** Settles what form a file has: by the flags, by its name, or by its first character. */
async function readText(text: Text, name: string, flags: ReadingFlags): Promise<ImportFile> {
  const first = await new JsonScanner(text()).peek()
  const named = flags.format ?? BY_EXTENSION[extname(name).toLowerCase()]
  const format = named ?? (first === '[' || first === '{' ? 'json' : 'csv')
  const isTable = format === 'csv' || format === 'tsv'
  // No documents make an empty file of JSON Lines. In any other format, an export has failed.
  if (first === '' && format !== 'jsonl') throw malformed('The file is empty')
  const isFenced = first === '`' && /^\s*```\w*\s*[\r\n]/.test((await text().next()).value)
  if (isFenced && !flags.skipLines && !flags.headerLine)
    throw malformed('The file starts with ```, the code fence of a chat or a README. Remove that line and the last')
  if (isTable && !flags.format && /^\s*(\[\s*)?\{\s*"/.test((await text().next()).value)) {
    throw mistake('The file is named as a table, but starts as JSON does. Give --format json or --format csv')
  }
  if (isTable && flags.path !== undefined)
    throw mistake('--path is for JSON, but the file is read as a table. --format changes that')
  if (isTable) return readCsv(text, { ...flags, format })
  const misplaced = CSV_FLAGS.find((name) => flags[name] !== undefined)
  if (misplaced)
    throw mistake(
      `--${misplaced.replace(/[A-Z]/, '-$&').toLowerCase()} is for CSV, but the file is read as JSON. --format changes that`,
    )
  return readJson(text, { ...flags, format })
}

export async function readFile(source: Source, flags: ReadingFlags): Promise<ImportFile & { encoding: string }> {
  const { encoding, note } = await encodingOf(source, flags.encoding)
  const reading = await readText(textOf(source, encoding), source.name, flags)
  if (note) reading.notes.unshift(note)
  return { ...reading, encoding }
}
