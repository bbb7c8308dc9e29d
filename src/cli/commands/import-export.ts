import { extname } from 'node:path'
import { type Command, InvalidArgumentError, Option } from 'commander'
import { describe, mistake, PlaitError } from '../../base/errors.js'
import type { Database, Document } from '../../database/index.js'
import { looksLikeAddress, parseAddress, rootOf } from '../../log/format/address.js'
import { PeerLogs } from '../../peer/peer-logs.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import type { Store } from '../../stores/store.js'
import { csvOf } from '../export/csv.js'
import { jsonCollectionsOf, jsonLinesOf } from '../export/json.js'
import { withSink, withSource } from '../files.js'
import { addCommand, collectionFlag, commaSeparated, type Flags, repeated, whole } from '../flags.js'
import { type LoadingFlags, load, type Tally } from '../import/load.js'
import {
  COLUMN_TYPES,
  type ColumnType,
  DATE_ORDERS,
  type DateOrder,
  FORMATS,
  type ImportFile,
  type ReadingFlags,
} from '../import/records.js'
import {
  collectionOf,
  findStore,
  isDatabase,
  loadType,
  lookUp,
  openStore,
  withPeer,
  withStore,
  wrongType,
} from '../local-peer.js'
import { answer, counted, explained, fail, jsonListOf, note, type Pieces, pour, warn } from '../output.js'

interface ImportFlags extends Flags, ReadingFlags, LoadingFlags {
  database: string
  private?: boolean
}

function asDatabase(store: Store, command: string): Database {
  if (isDatabase(store)) return store
  throw wrongType(store, command, 'a database')
}

/** The peer is offline, and its storage takes all of it back if this fails or the process ends. */
async function loadAll(
  peer: PlaitDB,
  { parts }: ImportFile,
  flags: ImportFlags,
): Promise<{ address: string; collections: Tally[] }> {
  const { database: name, password } = flags
  const known = await (looksLikeAddress(name) ? findStore : lookUp)(peer, name)
  if (known && flags.private && !known.private) throw mistake(`${describe(name)} exists, and is not private`)
  const options = { private: flags.private, password }
  await loadType('database')
  const address = known?.address ?? String(await peer.determineAddress(name, 'database', options))
  return new PeerLogs(peer).withRollback(rootOf(parseAddress(address)), async () => {
    const store = await (known ? openStore(peer, known, flags) : peer.create(name, 'database', options))
    try {
      const db = asDatabase(store, 'import')
      const collections: Tally[] = []
      for await (const part of parts) collections.push(await load(db, part, flags))
      return { address, collections }
    } finally {
      await store.close()
    }
  })
}

function summaryOf({ collection, inserted, replaced, skipped }: Tally): string {
  const others = [
    replaced > 0 && `replaced ${counted(replaced, 'other')}`,
    skipped > 0 && `skipped ${skipped} whose ids were taken`,
  ]
  return `${[`Imported ${counted(inserted, 'document')} into ${describe(collection)}`, ...others.filter(Boolean)].join(', and ')}.`
}

async function importFile(file: string, flags: ImportFlags): Promise<void> {
  const { readFile } = await import('../import/read.js')
  const { notes, columns, ...loaded } = await withSource(file, async (source) => {
    const reading = await readFile(source, flags)
    const result = await withPeer(flags, { creates: true }, (peer) => loadAll(peer, reading, flags))
    return { ...result, encoding: reading.encoding, notes: reading.notes, columns: reading.columns }
  }).catch((cause: unknown) => {
    throw new PlaitError('MALFORMED', `${explained(cause)}. Nothing was imported`, { cause })
  })
  const types = Object.entries(columns ?? {}).map(([name, type]) => `${name} (${type})`)
  const lines = [...loaded.collections.map(summaryOf), ...(columns ? [`Columns: ${types.join(', ')}`] : []), ...notes]
  await answer(flags, { ...loaded, columns, notes }, ...(lines.length > 0 ? lines : ['The file has no collections.']))
}

const EXPORTS = ['json', 'jsonl', 'csv']

interface ExportFlags extends Flags {
  database: string
  collection?: string
  format?: string
  output: string
  bom?: boolean
}

/** As they are stored, and a few at a time. Each reading gives the same ones. */
function documentsOf(db: Database, name: string): AsyncIterable<Document> {
  const { primaryKey, encrypted } = db.codecOptionsOf(name)
  if (primaryKey !== '_id')
    note(`To import ${describe(name)} with its primary key, give --key ${describe(`${name}=${primaryKey}`)}.`)
  if (encrypted.length > 0)
    warn(`The fields ${encrypted.map(describe).join(', ')} stay encrypted, and only this database can read them`)
  const versions = db.storedVersions(name)
  return {
    async *[Symbol.asyncIterator]() {
      for await (const { doc } of versions) yield doc
    },
  }
}

async function piecesOf(db: Database, format: string, { collection, output }: ExportFlags): Promise<Pieces> {
  if (collection === undefined && format === 'json')
    return jsonCollectionsOf(await db.listCollections(), (name) => documentsOf(db, name))
  // It throws for a collection that is not named, or not there.
  if (collection === undefined || !(await db.listCollections()).includes(collection)) await collectionOf(db, collection)
  const docs = documentsOf(db, collection as string)
  if (format !== 'csv') return format === 'json' ? jsonListOf(docs) : jsonLinesOf(docs)
  return csvOf(docs, db.codecOptionsOf(collection as string).primaryKey, output === '-' && process.stdout.isTTY)
}

function exportFile(flags: ExportFlags): Promise<void> {
  const extension = extname(flags.output).slice(1).toLowerCase().replace('ndjson', 'jsonl')
  const format = flags.format ?? (EXPORTS.includes(extension) ? extension : 'json')
  return withStore(flags, flags.database, async (store) => {
    const pieces = await piecesOf(asDatabase(store, 'export'), format, flags)
    if (store.damage || !store.complete) fail('The export lacks what this device cannot read')
    await withSink(flags.output, async (sink) => {
      if (flags.bom) await sink('\ufeff')
      await pour(pieces, sink)
    })
  })
}

function lineRanges(text: string, before: ReadingFlags['skipLines'] = []): ReadingFlags['skipLines'] {
  if (text === 'none') return before
  if (!/^\d+(-\d+)?(,\d+(-\d+)?)*$/.test(text)) throw new InvalidArgumentError('Give lines as in 2,40-42, or "none".')
  return [
    ...before,
    ...text.split(',').map((range) => [Number.parseInt(range, 10), Number(range.split('-').at(-1))] as const),
  ]
}

function typedColumn(text: string, before: ReadingFlags['column'] = []): ReadingFlags['column'] {
  const [, name, type] = /^(.*)=(\w+)$/s.exec(text) ?? []
  if (COLUMN_TYPES.includes(type as ColumnType)) return [...before, [name, type as ColumnType]]
  throw new InvalidArgumentError(`Give name=type, where the type is one of ${COLUMN_TYPES.join(', ')}.`)
}

function dateOrder(text: string, before: ReadingFlags['dateOrder'] = []): ReadingFlags['dateOrder'] {
  const [, name = '*', order] = /^(?:(.*)=)?(\w+)$/s.exec(text) ?? []
  if (DATE_ORDERS.includes(order as DateOrder)) return [...before, [name, order as DateOrder]]
  throw new InvalidArgumentError('Give dmy for 31/01/2024, mdy for 01/31/2024, or ymd for 24/01/31.')
}

function year(text: string): number {
  if (/^[1-9]\d{3}$/.test(text)) return Number(text)
  throw new InvalidArgumentError('Give a year of four digits.')
}

function delimiter(text: string): string {
  if (text === 'tab' || text === '\\t') return '\t'
  if (/^[^"\r\n]{1,8}$/.test(text)) return text
  throw new InvalidArgumentError('Give a character such as ";", or "tab".')
}

export function addTransferCommands(program: Command): void {
  addCommand(
    program,
    'import <file>',
    'load JSON, JSON Lines, CSV or TSV into a database, all of it or none',
    'import users.csv --database shop --collection users',
    'import users.csv --database shop --collection users --column joined=date --date-order dmy',
    'import db.json --database shop --key id',
    'import answer.json --database shop --collection users --path data/users',
  )
    .requiredOption('--database <name>', 'it is created if need be')
    .option('-c, --collection <name>', 'leave it out for a file of the form { "collection": [...] }')
    .option('--private', 'encrypt the database, if it is new')
    .option('--key <field>', 'the primary key, or collection=field for one of several (default: _id)', repeated)
    .addOption(
      new Option('--existing <action>', 'for a document whose id is taken')
        .choices(['fail', 'skip', 'replace'])
        .default('fail'),
    )
    .addOption(new Option('--format <format>', '(default: by its name, or its start)').choices(FORMATS))
    .option(
      '--encoding <name>',
      'the code page of a file that is not Unicode, such as windows-1252 (default: detected)',
    )
    .option(
      '--ignore <name>',
      "leave out a column, by name or number, or a whole database's key; may be repeated",
      repeated,
    )
    .option('--path <keys>', 'where in a JSON file the documents are, as in data/users; / is the whole file')
    .option('--round', 'take the nearest number to one with too many digits')
    .optionsGroup('For CSV and TSV, where the file leaves it open:')
    .option('--delimiter <character>', 'what separates cells, or "tab"', delimiter)
    .addOption(
      new Option('--quotes <style>', 'whether quotes are also, or only, part of the text').choices([
        'strict',
        'loose',
        'none',
      ]),
    )
    .option('--header-line <number>', 'the line that names the columns; those above it are left out', whole)
    .option(
      '--fields <names>',
      'the names of the columns, for a file without a header, or in place of --header-line',
      commaSeparated,
    )
    .option(
      '--skip-lines <lines>',
      'rows to leave out, as in 2,40-42; "none" keeps those that look like totals',
      lineRanges,
    )
    .option('--ragged', 'rows may have fewer cells than the header')
    .addOption(new Option('--decimal <mark>', 'what comes before a fraction').choices(['.', ',']))
    .option('--null <text>', 'a cell that means no value, such as n/a; may be repeated', repeated)
    .option(
      '--column <name=type>',
      `one of ${COLUMN_TYPES.join(', ')}; the name * is all others; may be repeated`,
      typedColumn,
    )
    .option('--keep-empty', 'every empty cell of a text column is an empty string')
    .optionsGroup('For a column of the type date, where the file leaves it open:')
    .option('--date-order <order>', `${DATE_ORDERS.join(', ')}, or column=order for one of several`, dateOrder)
    .option('--first-year <year>', 'the earliest year that two digits can mean, such as 1930', year)
    .option('--time-zone <zone>', 'of times that name none: UTC, +01:00 or Europe/Berlin')
    .action(importFile)
  addCommand(
    program,
    'export',
    'write a collection, or a whole database, in a form that import reads back the same',
    'export --database shop --collection users --format csv > users.csv',
    'export --database shop --output db.json',
  )
    .requiredOption('--database <name>', 'its name or address')
    .addOption(collectionFlag())
    .addOption(new Option('--format <format>', "(default: by the output's name, or json)").choices(EXPORTS))
    .option('-o, --output <file>', 'where to write it', '-')
    .option('--bom', 'start with a byte-order mark, by which Excel knows UTF-8')
    .action(exportFile)
}
