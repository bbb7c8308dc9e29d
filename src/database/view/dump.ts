// A storage that has no place for pages can still hold a snapshot. That of a database is a list of all its rows.
import { isThenable, type MaybeAsync, runMaybeAsync } from '../../base/async/maybe-async.js'
import { PlaitError } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import { ByteWriter } from '../../codec/bytes.js'
import { ValueReader } from '../../codec/value-decoder.js'
import { EVERY_KEY, type Tree } from '../tree/tree.js'
import { Coverage } from './coverage.js'
import { type Built, readCollections, writeCollections } from './root.js'
import { Tables } from './tables.js'

/** A snapshot of format 1 starts with a CBOR array, and so never with this. */
const DUMP_VERSION = 3

const treesOf = ({ ids, documents, edits }: Tables): Tree<unknown>[] => [ids, documents, edits] as Tree<unknown>[]

function now<T>(steps: MaybeAsync<T>): T {
  const result = runMaybeAsync(steps)
  if (!isThenable(result)) return result as T
  result.then(undefined, () => {})
  throw new PlaitError('UNSUPPORTED', 'These documents are in pages that cannot be read at once')
}

/** The tables must not change meanwhile. No key is empty, so an empty one ends a tree. */
export function* dump({ tables, coverage }: Built): Generator<Uint8Array> {
  let writer = coverage.write(new ByteWriter().byte(DUMP_VERSION))
  writeCollections(writer, tables)
  for (const tree of treesOf(tables)) {
    for (const scan = tree.scan(EVERY_KEY); scan.next() || now(scan.load()); ) {
      const row = new ByteWriter(256)
      scan.current.copyTo(row, tree.kind)
      writer.varint(scan.key.length).block(row.view())
      if (writer.length < LOCAL.stepBytes) continue
      yield writer.view()
      writer = new ByteWriter(LOCAL.stepBytes + 1024)
    }
    writer.varint(0)
  }
  yield writer.view()
}

export function readDump(bytes: Uint8Array): Built {
  const reader = new ValueReader(bytes)
  if (reader.byte() !== DUMP_VERSION) throw new PlaitError('UNSUPPORTED', 'The snapshot is of another version')
  const [coverage, tables] = [Coverage.read(reader), new Tables()]
  readCollections(reader, tables)
  for (const tree of treesOf(tables)) {
    for (let keyLength = reader.varint(); keyLength > 0; keyLength = reader.varint()) {
      const row = new ValueReader(reader.block('a row', Infinity))
      const key = row.binary(keyLength)
      const value = row.rest()
      tree.put(key, tree.kind.read(value, key), value.length)
    }
  }
  reader.end()
  return { tables, coverage }
}
