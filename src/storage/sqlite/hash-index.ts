// The problem: a log finds its entries by hash, and hashes are random. With one SQLite row for each, every commit would
// rewrite a page for each of its entries. And a row that damage had hidden would look like an entry that was never
// stored, which the log would then store, and count, a second time.
//
// So the pairs of key and value are written in bulk, and in a way that proves absence:
// 1. The newest few pairs are `pending`. The owner keeps them in a row that it rewrites at each commit anyway.
// 2. The others are in runs. A run is a hash table of fixed size, which never changes. Each of its rows holds eight
//    buckets, and about fills a page.
// 3. Runs belong to the nodes of a trie. A node's row lists its runs, oldest first. A node that has grown past its
//    capacity hands all its pairs down to eight children, by the next three bits of each key's hash. So no step handles
//    more than a node's worth, and each pair is rewritten once for each level.
// 4. A lookup reads one row of each run on the key's path. Every one of those rows must exist.
// 5. Newer pairs are always met first, so a later value for a key replaces the earlier.
//
// Example: a million entries fill a trie three levels deep. A key that is not there is missed in about thirty rows.
import { chunks } from '../../base/containers/maps-and-lists.js'
import { ByteReader, ByteWriter, concatBytes, NO_BYTES } from '../../codec/bytes.js'
import { SQLITE } from '../limits.js'
import type { IndexRow } from '../storage.js'
import { damaged, type Rows } from './rows.js'

const FANOUT_BITS = 3
const FANOUT = 2 ** FANOUT_BITS
const MOST_DEPTH = 6
/** The bits of a hash above those that choose the path. They choose the bucket. */
const BUCKET_SHIFT = FANOUT_BITS * MOST_DEPTH
const BUCKETS_PER_ROW = 8
/** A node's own row, and then those of its runs. */
const SLOTS_PER_NODE = 1024
const MOST_RUN_ROWS = 800

/** What the owner of an index must store. */
export interface IndexRoot {
  readonly pending: Uint8Array
  readonly hasNodes: boolean
}

export const EMPTY_INDEX: IndexRoot = { pending: NO_BYTES, hasNodes: false }

export const writeIndexRoot = (writer: ByteWriter, { pending, hasNodes }: IndexRoot): ByteWriter =>
  writer.byte(Number(hasNodes)).block(pending)

export const readIndexRoot = (reader: ByteReader): IndexRoot => ({
  hasNodes: reader.byte() === 1,
  pending: reader.block('pending pairs', Infinity),
})

interface TrieNode {
  hasChildren: boolean
  /** The size of each run in bytes. */
  runs: number[]
}

const rowsIn = (runBytes: number): number => Math.min(MOST_RUN_ROWS, Math.ceil(runBytes / SQLITE.indexRowBytes))
const slotsOf = (runs: readonly number[]): number => runs.reduce((total, bytes) => total + rowsIn(bytes), 0)
const bucketOf = (hash: number, buckets: number): number => ((hash >>> BUCKET_SHIFT) * buckets) >>> (32 - BUCKET_SHIFT)
const branchOf = (hash: number, depth: number): number => (hash >>> (depth * FANOUT_BITS)) % FANOUT
const childOf = (node: number, branch: number): number => node * FANOUT + 1 + branch

/** Siblings fill at the same rate. Their capacities differ, or they would all overflow in the same commit. */
const capacityOf = (node: number): number => SQLITE.indexNodeBytes * (1 + (node % FANOUT) / FANOUT)

const viewOf = (bytes: Uint8Array): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length)

/** Takes four bytes at a time, since each key is hashed again whenever its pair moves. */
function hashOf(bytes: DataView, start: number, end: number): number {
  let [hash, at] = [end - start, start]
  for (; at + 4 <= end; at += 4) hash = mix(hash ^ bytes.getInt32(at, true))
  for (; at < end; at++) hash = mix(hash ^ bytes.getUint8(at))
  return mix(hash)
}

function mix(word: number): number {
  const product = Math.imul(word, 0x9e3779b1)
  return product ^ (product >>> 15)
}

/** Deals encoded pairs into `count` parts, and keeps their order within each. It is a counting sort. */
function deal(pairs: Uint8Array, count: number, partOf: (hash: number) => number): Uint8Array[] {
  /** The part and the end of each pair. */
  const found: number[] = []
  const sizes = new Uint32Array(count)
  const source = viewOf(pairs)
  for (const reader = new ByteReader(pairs); reader.remaining > 0; ) {
    const start = reader.offset
    const part = partOf(hashOf(source, reader.skip(reader.varint()), reader.offset))
    reader.skip(reader.varint())
    sizes[part] += reader.offset - start
    found.push(part, reader.offset)
  }
  const ends = new Uint32Array(count)
  for (let part = 1; part < count; part++) ends[part] = ends[part - 1] + sizes[part - 1]
  const dealt = new Uint8Array(pairs.length)
  const target = viewOf(dealt)
  for (let index = 0, from = 0; index < found.length; index += 2) {
    const end = found[index + 1]
    let to = ends[found[index]]
    for (; from + 4 <= end; from += 4, to += 4) target.setInt32(to, source.getInt32(from, true), true)
    while (from < end) dealt[to++] = pairs[from++]
    ends[found[index]] = to
  }
  return Array.from(ends, (end, part) => dealt.subarray(end - sizes[part], end))
}

/** The value of the last pair that has this key. */
function lastValue(pairs: Uint8Array, key: Uint8Array): Uint8Array | undefined {
  let value: Uint8Array | undefined
  for (const reader = new ByteReader(pairs); reader.remaining > 0; ) {
    const length = reader.varint()
    const start = reader.skip(length)
    let same = 0
    while (same < length && pairs[start + same] === key[same]) same++
    const valueStart = reader.skip(reader.varint())
    if (same === length && length === key.length) value = pairs.subarray(valueStart, reader.offset)
  }
  return value
}

const bucketsOf = (row: ByteReader): Uint8Array[] =>
  row.list('buckets', BUCKETS_PER_ROW, () => row.block('a bucket', Infinity))

function pairsIn(pairs: Uint8Array): IndexRow[] {
  const found: IndexRow[] = []
  for (const reader = new ByteReader(pairs); reader.remaining > 0; ) {
    found.push({ key: reader.bytes(reader.varint()), value: reader.bytes(reader.varint()) })
  }
  return found
}

/** A node merges a run below `largeRunBytes` with those after it, once they are `ratio` times its size. */
interface MergePolicy {
  ratio: number
  largeRunBytes: number
}

/** For an index that is read several times for each pair that is added. It rewrites more, and a node has few runs. */
export const EAGER_MERGING: MergePolicy = { ratio: 1, largeRunBytes: Infinity }

/** A map from bytes to bytes that only grows, in the slots of one space from `firstSlot` on. */
export class HashIndex {
  readonly #rows: Rows
  readonly #space: number
  readonly #firstSlot: number
  readonly #merging: MergePolicy

  constructor(rows: Rows, space: number, firstSlot: number, merging?: MergePolicy) {
    this.#merging = merging ?? { ratio: FANOUT - 1, largeRunBytes: SQLITE.largeRunBytes }
    this.#rows = rows
    this.#space = space
    this.#firstSlot = firstSlot
  }

  /** Gives the root that the owner must store in the same transaction. */
  add(root: IndexRoot, pairs: readonly IndexRow[]): IndexRoot {
    const writer = new ByteWriter(root.pending.length + pairs.length * 48).bytes(root.pending)
    for (const { key, value } of pairs) writer.block(key).block(value)
    if (writer.length <= SQLITE.pendingIndexBytes) return { pending: writer.view(), hasNodes: root.hasNodes }
    this.#addRun(0, 0, root.hasNodes, writer.view())
    return { pending: NO_BYTES, hasNodes: true }
  }

  find(root: IndexRoot, keys: readonly Uint8Array[]): (Uint8Array | undefined)[] {
    const values = keys.map((key) => lastValue(root.pending, key))
    const hashes = keys.map((key) => hashOf(viewOf(key), 0, key.length))
    const search = (node: number, depth: number, sought: readonly number[]): void => {
      const { hasChildren, runs } = this.#readNode(node)
      for (let run = runs.length - 1; run >= 0; run--) {
        const first = this.#slotOf(node) + 1 + slotsOf(runs.slice(0, run))
        const count = rowsIn(runs[run]) * BUCKETS_PER_ROW
        const read: Uint8Array[][] = []
        for (const index of sought) {
          if (values[index]) continue
          const bucket = bucketOf(hashes[index], count)
          const row = Math.floor(bucket / BUCKETS_PER_ROW)
          read[row] ??= bucketsOf(this.#rows.get(this.#space, first + row))
          values[index] = lastValue(read[row][bucket % BUCKETS_PER_ROW], keys[index])
        }
      }
      for (let branch = 0; hasChildren && branch < FANOUT; branch++) {
        const below = sought.filter((index) => !values[index] && branchOf(hashes[index], depth) === branch)
        if (below.length > 0) search(childOf(node, branch), depth + 1, below)
      }
    }
    if (root.hasNodes && values.includes(undefined)) search(0, 0, [...keys.keys()])
    return values
  }

  /** Every pair that is stored, a node at a time, including those that a later one has replaced. */
  *all(root: IndexRoot): Generator<IndexRow[]> {
    yield pairsIn(root.pending)
    for (const nodes = root.hasNodes ? [0] : []; nodes.length > 0; ) {
      const node = nodes.pop() as number
      const { hasChildren, runs } = this.#readNode(node)
      yield this.#buckets(this.#slotOf(node) + 1, slotsOf(runs)).flatMap(pairsIn)
      for (let branch = 0; hasChildren && branch < FANOUT; branch++) nodes.push(childOf(node, branch))
    }
  }

  #slotOf(node: number): number {
    return this.#firstSlot + node * SLOTS_PER_NODE
  }

  #readNode(node: number): TrieNode {
    const reader = this.#rows.get(this.#space, this.#slotOf(node))
    return { hasChildren: reader.byte() === 1, runs: reader.list('runs', Infinity, () => reader.varint()) }
  }

  #addRun(node: number, depth: number, exists: boolean, pairs: Uint8Array): void {
    const { hasChildren, runs } = exists ? this.#readNode(node) : { hasChildren: false, runs: [] }
    const isFull = runs.reduce((total, bytes) => total + bytes, pairs.length) > capacityOf(node)
    const kept = isFull ? [] : runs.slice(0, runsToKeep(runs, pairs.length, this.#merging))
    const first = this.#slotOf(node) + 1 + slotsOf(kept)
    const merged = concatBytes([...this.#take(first, slotsOf(runs) - slotsOf(kept)), pairs])
    const splits = isFull && depth < MOST_DEPTH
    if (splits) {
      for (const [branch, part] of deal(merged, FANOUT, (hash) => branchOf(hash, depth)).entries()) {
        this.#addRun(childOf(node, branch), depth + 1, hasChildren, part)
      }
    } else if (merged.length > 0) {
      const count = rowsIn(merged.length) * BUCKETS_PER_ROW
      const buckets = deal(merged, count, (hash) => bucketOf(hash, count))
      for (const [row, held] of chunks(buckets, BUCKETS_PER_ROW).entries()) {
        this.#rows.put(this.#space, first + row, (writer) => writer.list(held, (bucket) => writer.block(bucket)))
      }
      kept.push(merged.length)
    }
    this.#rows.put(this.#space, this.#slotOf(node), (writer) =>
      writer.byte(Number(hasChildren || splits)).list(kept, (bytes) => writer.varint(bytes)),
    )
  }

  /** Removes some rows, and gives their buckets. */
  #take(first: number, count: number): Uint8Array[] {
    const buckets = this.#buckets(first, count)
    this.#rows.delete(this.#space, first, first + count)
    return buckets
  }

  #buckets(first: number, count: number): Uint8Array[] {
    if (count === 0) return []
    const rows = Array.from(this.#rows.scan(this.#space, first, first + count), ({ reader }) => bucketsOf(reader))
    return rows.length === count ? rows.flat() : damaged(this.#space, first)
  }
}

/**
 * By default a run is merged with all later ones once they outweigh it seven times. So, as with digits in base 8,
 * few runs remain however small the commits are, and a pair is merged only a few times. A large run is left as it is:
 * a node holds only a few of those before it hands them down, and siblings would all merge theirs in one commit.
 */
function runsToKeep(runs: readonly number[], addedBytes: number, { ratio, largeRunBytes }: MergePolicy): number {
  let keep = runs.length
  for (let run = runs.length - 1, later = addedBytes; run >= 0 && runs[run] < largeRunBytes; later += runs[run--]) {
    if (later >= ratio * runs[run]) keep = run
  }
  return keep
}
