// What the benchmark compares.
import { fanOutOnce } from '../load/fan-out.js'
import { deviceCost, removal } from './accounts.js'
import { documentsInBrowser, inBrowser } from './browser.js'
import { documents } from './collections.js'
import { DOCUMENT_TABLES } from './document-rows.js'
import { editDuringUpload, largeFile, reopenWithFiles } from './files.js'
import { getOneValue, importRows } from './import.js'
import * as measures from './measures.js'
import { PRUNING_ROWS } from './pruning.js'
import { row } from './row.js'
import { SEARCH_ROWS } from './search.js'
import { ENTRIES, MILLION } from './workload.js'

const { floor, lateEdit, latency, payloads, reopen, scale, sync, watchedSync, write } = measures
const AWAITED = 20_000
/** For the systems that would take an hour over more. */
const FEW = 2000

const writes = (...args) => ['perSecond', write, ...args]
const syncs = (system, count = ENTRIES, ...way) => ['perSecond', sync, system, count, ...way]
const warm = (system) => ['perSecond', measures.warmSync, system, FEW]
const watched = (name, system = 'plaitdb', ...way) => [name, watchedSync, system, ...way]
const found = (name, system = 'plaitdb', count = ENTRIES) => [name, documents, system, count]
const PAYLOADS = ['bytes', payloads]

function stores() {
  const [put, putAll] = ['`await put`, one at a time', '`putAll`, 1,000 at a time']
  const [awaited, batches] = [
    (system) => writes(system, 'awaited', AWAITED),
    (system) => writes(system, 'batches', ENTRIES),
  ]
  const few = (beside, system, target) =>
    row('a new peer syncs 2,000 entries', 'rate', syncs('plaitdb', FEW), beside, syncs(system, FEW), target)
  const live = (beside, system, pings, target) =>
    row(
      'write until readable on a peer',
      'time',
      ['ms', latency, 'plaitdb', 1000],
      beside,
      ['ms', latency, system, pings],
      target,
    )
  const synced = 'a new peer syncs 100,000 entries'
  return [
    row(put, 'rate', awaited('plaitdb'), 'Hyperbee', awaited('hyperbee'), 2.5),
    row(put, 'rate', awaited('plaitdb'), 'Hypercore', awaited('hypercore')),
    row(put, 'rate', awaited('plaitdb'), 'PouchDB', awaited('pouchdb')),
    row(put, 'rate', awaited('plaitdb'), 'Autobase', writes('autobase', 'awaited', FEW)),
    row(put, 'rate', awaited('plaitdb'), 'OrbitDB', writes('orbitdb', 'awaited', FEW)),
    row(put, 'rate', awaited('plaitdb'), 'the floor', ['perSecond', floor, AWAITED, true]),
    row(putAll, 'rate', batches('plaitdb'), 'Hyperbee', batches('hyperbee'), 3),
    row(putAll, 'rate', batches('plaitdb'), 'Hypercore', batches('hypercore')),
    row(putAll, 'rate', batches('plaitdb'), 'PouchDB', batches('pouchdb')),
    row(putAll, 'rate', batches('plaitdb'), 'Autobase', writes('autobase', 'batches', AWAITED)),
    row(
      '1,000 `put`s in flight',
      'rate',
      writes('plaitdb', 'inFlight', ENTRIES),
      'Hyperbee batch',
      batches('hyperbee'),
      1.5,
    ),
    row(synced, 'rate', syncs('plaitdb'), 'Hypercore', syncs('hypercore'), 8),
    row(synced, 'rate', syncs('plaitdb'), 'the floor', ['perSecond', floor, ENTRIES, false]),
    few('OrbitDB', 'orbitdb', 100),
    few('Autobase', 'autobase'),
    few('PouchDB', 'pouchdb'),
    row('the same, in a process that has synced before', 'rate', warm('plaitdb'), 'OrbitDB', warm('orbitdb'), 100),
    live('Hypercore', 'hypercore', 1000, 1),
    live('OrbitDB', 'orbitdb', 200),
    row(
      'reopen 100,000 keys and read one',
      'time',
      ['ms', reopen, 'plaitdb'],
      'Hyperbee',
      ['ms', reopen, 'hyperbee'],
      3,
    ),
    row('bytes on the wire', 'size', watched('wire'), 'the payloads', PAYLOADS, 1.3),
    row('bytes on disk, on the new peer', 'size', watched('disk'), 'the payloads', PAYLOADS, 2),
    row('bytes on disk, on the writer', 'size', watched('sourceDisk'), 'the payloads', PAYLOADS, 2),
    row(
      'relay: deliveries to 1,000 clients',
      'rate',
      ['single', fanOutOnce, 'relay'],
      'Hocuspocus',
      ['single', fanOutOnce, 'Hocuspocus'],
      1,
    ),
  ]
}

function shapes() {
  const eight = ['plaitdb anyone', 'interleaved']
  const stall = (what, ...side) =>
    row(`longest stall in a sync: ${what}`, 'time', watched('stall', ...side), undefined, undefined, 50)
  const plain = (work, ours) =>
    row(
      work,
      'rate',
      ours,
      'the plain store',
      ours[1] === sync ? syncs('plaitdb') : writes('plaitdb', 'awaited', ENTRIES),
    )
  const reopens = (work, ...args) =>
    row(work, 'time', ['ms', reopen, ...args], 'the plain store', ['ms', reopen, 'plaitdb'])
  return [
    plain('eight writers: sync', syncs(eight[0], ENTRIES, eight[1])),
    row('eight writers: bytes on the wire', 'size', watched('wire', ...eight), 'the payloads', PAYLOADS),
    row(
      'eight writers: on the disk that got them singly',
      'size',
      watched('sourceDisk', ...eight),
      'the payloads',
      PAYLOADS,
    ),
    plain('private: `await put`', writes('plaitdb private', 'awaited', ENTRIES)),
    plain('private: sync', syncs('plaitdb private')),
    row('private: bytes on disk', 'size', watched('disk', 'plaitdb private'), 'the payloads', PAYLOADS),
    plain('100,000 overwrites of 100 keys: `await put`', writes('plaitdb', 'overwrites', ENTRIES)),
    reopens('100,000 overwrites of 100 keys: reopen', 'plaitdb', 'overwrites'),
    plain('eventlog: `await add`', writes('plaitdb eventlog', 'awaited', ENTRIES)),
    plain('eventlog: sync', syncs('plaitdb eventlog')),
    reopens('eventlog: reopen and read the last', 'plaitdb eventlog'),
    row('`plaitdb get`, the whole process', 'time', ['ms', getOneValue], undefined, undefined, 250),
    stall('keyvalue', 'plaitdb'),
    stall('eight writers', ...eight),
    stall('private', 'plaitdb private'),
    stall('eventlog', 'plaitdb eventlog'),
    stall('database', 'plaitdb database', 'inFlight'),
  ]
}

function million() {
  const large = (work, unit, name, target) =>
    row(`a million: ${work}`, unit, [name, scale, MILLION], 'at 100,000', [name, scale, ENTRIES], target)
  const alone = (work, unit, side, target) => row(`a million: ${work}`, unit, side, undefined, undefined, target)
  const imported = (work, unit, ours, theirs) =>
    row(`a million: ${work}`, unit, [ours, importRows, MILLION], 'opening the result', [theirs, importRows, MILLION])
  return [
    large('1,000 `put`s in flight', 'rate', 'writeRate', 1 / 1.5),
    large('sync from a relay', 'rate', 'syncRate', 1 / 1.5),
    alone("a peer's peak memory", 'size', ['peak', scale, MILLION], 700e6),
    alone("the relay's peak memory", 'size', ['relayPeak', scale, MILLION], 250e6),
    large('ten entries differ, bytes', 'size', 'bytes'),
    alone('ten entries differ, round trips', 'count', ['trips', scale, MILLION]),
    imported('import CSV rows', 'time', 'ms', 'openMs'),
    imported("that import's peak memory", 'size', 'peak', 'openPeak'),
  ]
}

function collections() {
  const query = (work, name, target) =>
    row(`documents: ${work}`, 'wait', found(name), '`pouchdb-find`', found(name, 'pouchdb'), target)
  const growing = (work, name) =>
    row(`documents: ${work}`, 'time', found(name), 'among 1,000', found(name, 'plaitdb', 1000))
  const beside = (work, name) =>
    row(`documents: a write, 1,000 live ${work}`, 'time', found(name), 'no live query', found('alone'))
  return [
    query('indexed find of one', 'one', 20),
    query('indexed find of 1,000', 'many', 20),
    query('sorted page of 20', 'page'),
    query('unindexed scan', 'scan'),
    growing('`findById`', 'finds'),
    growing('`updateOne` by id', 'updates'),
    beside('equalities', 'equality'),
    beside('ranges', 'range'),
    row('documents: a late edit before 100,000 `$inc`s', 'wait', ['mergeMs', lateEdit], 'replaying them', [
      'replayMs',
      lateEdit,
    ]),
    row('Yjs: reopen 100,000 edits', 'time', ['reopen', measures.yjsDocument], '`Y.applyUpdate`', [
      'apply',
      measures.yjsDocument,
    ]),
  ]
}

function files() {
  const large = (name, system = 'plaitdb') => [name, largeFile, system]
  const hop = (work, name, target) =>
    row(`a 2 GB file: ${work}`, 'flow', large(name), 'Hyperblobs', large(name, 'hyperblobs'), target)
  const peak = (who, name) => row(`a 2 GB file: ${who}'s peak memory`, 'size', large(name), undefined, undefined, 200e6)
  const slow = (name) => [name, editDuringUpload]
  const small = (name) => [name, reopenWithFiles]
  return [
    hop('put', 'put'),
    hop('device to relay', 'upload', 1),
    hop('relay to device', 'fetch', 1),
    peak('the author', 'authorPeak'),
    peak('the relay', 'relayPeak'),
    peak('the reader', 'readerPeak'),
    row('a 2 GB file: bytes on disk', 'size', large('disk'), 'the file', large('size'), 1.1),
    row('100 MB file on 1 MB/s: the slowest edit meanwhile', 'time', slow('longest'), undefined, undefined, 1000),
    row('100 MB file on 1 MB/s: the upload', 'flow', slow('upload'), 'the link', slow('link')),
    row('10,000 files of 50 kB: bytes on disk', 'size', small('disk'), 'the files', small('size'), 1.1),
    row('10,000 files of 50 kB: reopen the store', 'time', small('ms'), 'no files', small('withoutMs')),
  ]
}

function accounts() {
  const cost = (work, ours, theirs) =>
    row(`a workspace's device: ${work}`, 'time', [ours, deviceCost], 'a plain member', [theirs, deviceCost], 1.1)
  return [
    cost('1,000 `await put`s', 'write', 'plainWrite'),
    cost('syncing 50,000', 'sync', 'plainSync'),
    row('removing one of 200 members from 50 stores', 'time', ['ms', removal], undefined, undefined, 5000),
  ]
}

function browser() {
  const paged = (work, unit, name) =>
    row(`Chromium: ${work}`, unit, [name, inBrowser, 'plaitdb'], 'PouchDB', [name, inBrowser, 'pouchdb'])
  const large = (work, name, target) =>
    row(`Chromium, 100,000 documents: ${work}`, 'time', [name, documentsInBrowser], undefined, undefined, target)
  return [
    paged('10,000 `await put`s', 'wait', 'awaited'),
    paged('the same, 1,000 at a time', 'wait', 'batches'),
    paged('a new browser syncs 10,000', 'wait', 'sync'),
    paged('reopen 10,000 and read one', 'time', 'reopen'),
    large('start, and a sorted page', 'firstPage', 300),
    large('the same with `preload: false`', 'firstPageOnDemand', 300),
    large('longest task in a sync', 'syncTask', 50),
    large('longest task in building an index', 'indexTask', 50),
  ]
}

export const TABLES = {
  'Beside other stores': stores(),
  'Other shapes of work': shapes(),
  'A million entries': million(),
  Documents: collections(),
  ...DOCUMENT_TABLES,
  'Search and paging': SEARCH_ROWS,
  'Erasing and compacting': PRUNING_ROWS,
  Files: files(),
  Accounts: accounts(),
  'In a browser': browser(),
}

/** A run of these takes minutes, or is itself the median of many calls. */
export const LONG_TABLES = [
  'A million entries',
  'Documents',
  ...Object.keys(DOCUMENT_TABLES),
  'Search and paging',
  'Erasing and compacting',
  'Files',
  'Accounts',
]
