// The root says all that is needed to go on from a flush: the entries that it covers, the collections, and each tree's runs.
import { malformed } from '../../base/errors.js'
import { ByteWriter } from '../../codec/bytes.js'
import { ValueReader } from '../../codec/value-decoder.js'
import { writeValue } from '../../codec/value-encoder.js'
import { CollectionState, type SavedCollection } from '../merge/collection-state.js'
import { IDS } from '../merge/document-history.js'
import { INDEX_ROWS, IndexRows } from '../query/indexes/index-rows.js'
import type { Pages } from '../tree/pages.js'
import { readRunInfo, writeRunInfo } from '../tree/run.js'
import { Tree, type TreeKind } from '../tree/tree.js'
import { Coverage } from './coverage.js'
import { DOCUMENTS } from './document-rows.js'
import { BACKLOG, type IndexState, StoredIndex } from './stored-index.js'
import { EDITS, Tables } from './tables.js'

/** Tables, and the entries that they were built from. */
export interface Built {
  readonly tables: Tables
  readonly coverage: Coverage
}

export interface Root extends Built {
  /** The runs that earlier roots had, with the time at which each left. */
  readonly retired: ReadonlyMap<string, number>
}

type SavedIndex = [collection: string, rowsName: string, totals: number[], state: IndexState]

/** These bytes have a checksum, so it is enough to notice a value that cannot be taken apart. */
function withTypesChecked<T>(read: () => T): T {
  try {
    return read()
  } catch (error) {
    throw error instanceof TypeError ? malformed('a part has the wrong type') : error
  }
}

export function writeCollections(writer: ByteWriter, { collections }: Tables): void {
  writeValue(
    writer,
    Array.from(collections, ([name, { saved }]) => [name, saved]),
    'collections',
  )
}

export function readCollections(reader: ValueReader, { collections }: Tables): void {
  withTypesChecked(() => {
    for (const [name, saved] of reader.value() as [string, SavedCollection][])
      collections.set(name, new CollectionState(saved))
  })
}

/** Every layer of the tables must be a run. */
export function encodeRoot({ tables, coverage, retired }: Root): Uint8Array {
  const writer = coverage.write(new ByteWriter(1024))
  const writeTree = ({ runs }: Tree<unknown>): unknown => writer.list(runs, ({ info }) => writeRunInfo(writer, info))
  for (const tree of tables.trees.slice(0, 3)) writeTree(tree)
  writeCollections(writer, tables)
  const indexes = [...tables.indexes].flatMap(([collection, ofCollection]) =>
    [...ofCollection].flatMap(([rowsName, index]) => (index.staysInMemory ? [] : [{ collection, rowsName, index }])),
  )
  writer.list(indexes, ({ collection, rowsName, index }) => {
    const saved: SavedIndex = [collection, rowsName, index.rows.totals, index.state]
    writeValue(writer, saved, 'an index')
    for (const tree of index.trees) writeTree(tree)
  })
  writeValue(writer, [...retired], 'retired')
  return writer.view()
}

/** Throws `MALFORMED` for what is no root. */
export function decodeRoot(bytes: Uint8Array, pages: Pages): Root {
  const reader = new ValueReader(bytes)
  const readTree = <Value>(kind: TreeKind<Value>): Tree<Value> =>
    new Tree(
      kind,
      reader.list('runs', Infinity, () => pages.runOf(readRunInfo(reader))),
    )
  return withTypesChecked(() => {
    const coverage = Coverage.read(reader)
    const tables = new Tables(readTree(IDS), readTree(DOCUMENTS), readTree(EDITS))
    readCollections(reader, tables)
    reader.list('indexes', Infinity, () => {
      const [collection, rowsName, totals, state] = reader.value() as SavedIndex
      const rows = new IndexRows(totals, readTree(INDEX_ROWS))
      const index = new StoredIndex(rows, false, state, readTree(BACKLOG))
      index.isInDoubt = index.isConverted
      tables.indexesOf(collection).set(rowsName, index)
    })
    const retired = new Map(reader.value() as [string, number][])
    reader.end()
    return { tables, coverage, retired }
  })
}
