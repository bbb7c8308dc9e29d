// The rows that show how a database's costs grow with its size.
import { appStart } from './app-start.js'
import * as measures from './collections.js'
import { row } from './row.js'
import { BATCH, ENTRIES, MILLION, TEN_MILLION } from './workload.js'

const { firstSync, largeQueries, load, openAfterKill, openAndFind, singleWrites, voiding, wideDocument } = measures

const alone = (work, unit, side, target) => row(work, unit, side, undefined, undefined, target)
const opens = (system, count = ENTRIES) => ['ms', openAndFind, system, count]
const prefixed = (prefix, rows) => rows.map((each) => ({ ...each, work: `${prefix}: ${each.work}` }))

function warmFind(count) {
  const side = (system) => ['ms', measures.warmFind, system, count]
  return row('a warm indexed find', 'time', side('plaitdb'), 'SQLite', side('sqlite'), 5)
}

function opening() {
  const killed = (work, way) =>
    row(work, 'time', ['ms', openAfterKill, 'plaitdb', way], 'PouchDB', ['ms', openAfterKill, 'pouchdb', way], 1)
  return prefixed('open and find', [
    row('100,000 documents', 'time', opens('plaitdb'), 'PouchDB', opens('pouchdb'), 1),
    row('100,000 documents', 'time', opens('plaitdb'), 'SQLite', opens('sqlite')),
    row('private', 'time', opens('plaitdb private'), 'PouchDB', opens('pouchdb'), 1),
    killed('after a kill among single writes', 'awaited'),
    killed('after a kill in a bulk load', 'batches'),
    row('from the start of the process', 'time', ['plaitdb', appStart], 'SQLite', ['sqlite', appStart], 3),
  ])
}

function hundredThousand() {
  return prefixed('100,000 documents', [
    warmFind(ENTRIES),
    alone('`await insertOne`', 'rate', ['inserts', singleWrites]),
    alone('`await updateOne` by id', 'rate', ['updates', singleWrites]),
    alone('first sync, written singly', 'time', ['ms', firstSync, ENTRIES, 'awaited']),
    alone('first sync, written in batches', 'time', ['ms', firstSync, ENTRIES, 'batches']),
    row('voiding one write', 'time', ['ms', voiding, ENTRIES], 'among 1,000', ['ms', voiding, BATCH], 2),
    alone('heap for each deleted one', 'bytes', ['bytesEach', measures.deletedDocuments], 150),
  ])
}

function wide() {
  const grown = (operator) =>
    row(`\`${operator}\``, 'time', [operator, wideDocument, 50_000], 'with 500', [operator, wideDocument, 500], 2)
  return prefixed('a document with 50,000 items', ['$set', '$push', '$addToSet'].map(grown))
}

function million() {
  const loads = (name, system) => [name, load, system, MILLION]
  return prefixed('a million documents', [
    row('load', 'time', loads('ms', 'plaitdb'), 'SQLite', loads('ms', 'sqlite'), 1.5),
    row('load with UUIDs', 'time', loads('ms', 'plaitdb uuid'), 'ordered keys', loads('ms', 'plaitdb'), 2),
    row('bytes on disk', 'size', loads('disk', 'plaitdb'), 'SQLite', loads('disk', 'sqlite')),
    warmFind(MILLION),
    alone('peak memory, reading all', 'size', ['peak', measures.readAll, MILLION], 200e6),
    alone('peak memory, `at()` and a query', 'size', ['peak', measures.queryPast, MILLION], 200e6),
  ])
}

function tenMillion() {
  const imported = (name) => [name, load, 'plaitdb', TEN_MILLION]
  const synced = (name) => [name, firstSync, TEN_MILLION, 'batches']
  const queried = (name) => [name, largeQueries, TEN_MILLION]
  return prefixed('ten million', [
    alone('import', 'time', imported('ms')),
    alone('import, peak memory', 'size', imported('peak')),
    alone('import, bytes on disk', 'size', imported('disk')),
    row('open and find', 'time', opens('plaitdb', TEN_MILLION), 'at 100,000', opens('plaitdb'), 1.5),
    alone('indexed find of one', 'time', queried('one')),
    alone('sorted page of 20', 'time', queried('page')),
    alone('indexed find of 100,000', 'time', queried('many')),
    alone('unindexed scan', 'time', queried('scan')),
    alone('those queries, peak memory', 'size', queried('peak')),
    alone('sync to a new peer', 'time', synced('ms')),
    alone('sync, then a first query on each index', 'time', synced('indexMs')),
    alone("sync, the new peer's peak memory", 'size', synced('peak')),
    alone("sync, the source's peak memory", 'size', synced('sourcePeak')),
    alone("sync, bytes on the new peer's disk", 'size', synced('disk')),
  ])
}

export const DOCUMENT_TABLES = {
  'Opening a database': opening(),
  'Reading and writing a database': [...hundredThousand(), ...wide()],
  'A million documents': million(),
  'Ten million documents, with a heap of 512 MB': tenMillion(),
}
