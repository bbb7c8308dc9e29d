// Reads a damaged LevelDB without LevelDB. Every write has a sequence number, so the MANIFEST is not needed: the intact
// blocks of all tables and the intact records of all logs are merged by key, and the latest write to each key counts.
import { closeSync, openSync, readSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { nextTurn } from '../../../base/async/yielding.js'
import { lowerBound } from '../../../base/containers/maps-and-lists.js'
import { ByteReader } from '../../../codec/bytes.js'
import { MIGRATION } from '../../limits.js'
import type { Row, Source } from '../source.js'
import { readLogFile } from './log-file.js'
import type { Survey } from './survey.js'
import { attempt, type DataBlock, littleEndian, TRAILER_BYTES, type Write, writesIn } from './table-file.js'

const compare = (left: Write, right: Write): number =>
  Buffer.compare(left.key, right.key) || right.sequence - left.sequence

/** A record of a write-ahead log is the first sequence number, a count, and the writes. */
function writesOfBatch(record: Uint8Array): Write[] {
  const reader = new ByteReader(record)
  const writes: Write[] = []
  const first = littleEndian(reader.bytes(8))
  for (reader.skip(4); reader.remaining > 0; ) {
    const [hasValue, key] = [reader.byte() === 1, reader.bytes(reader.varint())]
    writes.push({ key, sequence: first + writes.length, value: hasValue ? reader.bytes(reader.varint()) : undefined })
  }
  return writes
}

/** There can be more tables than a process may have open, so each block opens its file anew. */
function readBlock(path: string, { offset, size }: DataBlock): Write[] {
  const bytes = Buffer.alloc(size + TRAILER_BYTES)
  const descriptor = openSync(path, 'r')
  try {
    readSync(descriptor, bytes, 0, bytes.length, offset)
  } finally {
    closeSync(descriptor)
  }
  return attempt(() => writesIn(bytes, { offset: 0, size })) ?? []
}

/** Merges sorted runs into one. */
function* merged(runs: readonly Iterator<Write>[]): Generator<Write> {
  /** The next write of each run, with the lowest last. */
  const fronts: { write: Write; run: Iterator<Write> }[] = []
  const advance = (run: Iterator<Write>): void => {
    const { done, value: write } = run.next()
    if (done) return
    const place = lowerBound(fronts.length, (index) => compare(fronts[index].write, write) < 0)
    fronts.splice(place, 0, { write, run })
  }
  for (const run of runs) advance(run)
  for (let front = fronts.pop(); front; front = fronts.pop()) {
    yield front.write
    advance(front.run)
  }
}

export async function openIntactRows(directory: string, { tables, logs }: Survey): Promise<Source> {
  const logged: Write[][] = []
  for (const name of logs) {
    const { records } = readLogFile(await readFile(join(directory, name)))
    logged.push(records.flatMap((record) => attempt(() => writesOfBatch(record)) ?? []).sort(compare))
  }
  let readBytes = 0
  function* writesOfTable(name: string, blocks: readonly DataBlock[], first: number): Generator<Write> {
    for (const block of blocks.filter(({ highestByte }) => highestByte >= first)) {
      readBytes += block.size
      yield* readBlock(join(directory, name), block)
    }
  }
  return {
    async *rows(first, last) {
      readBytes = 0
      const ofTables = Array.from(tables, ([name, blocks]) => writesOfTable(name, blocks, first))
      let rows: Row[] = []
      let [writes, bytes] = [0, 0]
      let previous: Uint8Array | undefined
      for (const { key, value } of merged([...ofTables, ...logged.map((run) => run.values())])) {
        if (key[0] > last) break
        if (value && key[0] >= first && !(previous && Buffer.compare(previous, key) === 0)) rows.push([key, value])
        previous = key
        bytes += value?.length ?? 0
        if (++writes < MIGRATION.batchRows && bytes < MIGRATION.batchBytes) continue
        if (rows.length > 0) yield rows
        ;[rows, writes, bytes] = [[], 0, 0]
        await nextTurn()
      }
      if (rows.length > 0) yield rows
    },
    bytesBefore: async () => readBytes,
    close: async () => {},
  }
}
