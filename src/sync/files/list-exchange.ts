// The problem: two replicas must come to list the same files, without sending a long list each time that they meet, and
// without remembering each other. Each side pushes what the other lacks, in three steps that each narrow it down:
// 1. `fileCompare` has a digest for each bucket of files, by the start of their ids. The answer marks those that differ.
// 2. `fileOffer` has the id and rank of each file in those. The answer marks the ranks that are higher than the peer's.
// 3. `fileStatements` has those statements. The peer takes the ones that it may.
// A statement that is new while the two are connected starts at step 2.
import { chunks } from '../../base/containers/maps-and-lists.js'
import { malformed } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import { ByteReader, ByteWriter } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import type { FileList } from '../../log/files/file-list.js'
import { digestOf } from '../../log/files/list-rows.js'
import { fromBits, type MessageOf, toBits } from '../link/messages.js'
import type { FileCalls } from './file-calls.js'

const bucketOf = (id: Hash, buckets: number): number => (id.charCodeAt(0) * 256 + id.charCodeAt(1)) % buckets

/** The digests of a long list's smallest buckets, so that a peer cannot make it be read again by each request. */
const finest = new WeakMap<FileList, { end: number; sums: Uint32Array }>()

/** Two sums for each bucket. Their number is a power of two. */
async function digestsOf(list: FileList, buckets: number): Promise<Uint32Array> {
  const rows = await list.rows()
  const sumsFor = (count: number): Uint32Array => {
    const sums = new Uint32Array(2 * count)
    for (const [id, { listing }] of rows) {
      if (!listing) continue
      const [high, low] = digestOf(id, listing.rank)
      sums[2 * bucketOf(id, count)] += high
      sums[2 * bucketOf(id, count) + 1] += low
    }
    return sums
  }
  if (rows.size < FILES.buckets) return sumsFor(buckets)
  const known = finest.get(list)
  const sums = known?.end === list.end ? known.sums : sumsFor(FILES.buckets)
  finest.set(list, { end: list.end, sums })
  const folded = new Uint32Array(2 * buckets)
  for (const [index, sum] of sums.entries()) folded[index % folded.length] += sum
  return folded
}

export async function pushList(list: FileList, calls: FileCalls): Promise<void> {
  let buckets = 1
  while (buckets < FILES.buckets && buckets * FILES.filesPerBucket < list.totals.listings) buckets *= 2
  const digests = new ByteWriter()
  for (const sum of await digestsOf(list, buckets)) digests.uint(sum, 4)
  const differs = fromBits(await calls.call({ type: 'fileCompare', digests: digests.view() }), buckets)
  const ids = [...(await list.rows()).keys()].filter((id) => differs[bucketOf(id, buckets)])
  await offerFiles(list, calls, ids)
}

export async function offerFiles(list: FileList, calls: FileCalls, ids: readonly Hash[]): Promise<void> {
  const rows = await list.rows()
  for (const some of chunks(ids, FILES.offeredFiles)) {
    const files = some.flatMap((id) => {
      const rank = rows.get(id)?.listing?.rank
      return rank === undefined ? [] : { id, rank }
    })
    const isWanted = fromBits(await calls.call({ type: 'fileOffer', files }), files.length)
    const wanted = files.flatMap(({ id }, index) => (isWanted[index] ? id : []))
    for (const batch of chunks(wanted, FILES.statementsAtOnce)) await sendStatements(list, calls, batch)
  }
}

export async function sendStatements(list: FileList, calls: FileCalls, ids: readonly Hash[]): Promise<void> {
  const statements: Uint8Array[] = []
  for (const id of ids) {
    const statement = await list.statementOf(id)
    if (statement) statements.push(statement.bytes)
  }
  await calls.call({ type: 'fileStatements', statements })
}

export async function answerCompare(list: FileList, { digests }: MessageOf<'fileCompare'>): Promise<Uint8Array> {
  const buckets = digests.length / 8
  if (buckets < 1 || !Number.isInteger(Math.log2(buckets))) throw malformed('the buckets are no power of two')
  const own = await digestsOf(list, buckets)
  const reader = new ByteReader(digests)
  const differs = Array.from(own, (sum) => sum !== reader.uint(4))
  return toBits(Array.from({ length: buckets }, (_, bucket) => differs[2 * bucket] || differs[2 * bucket + 1]))
}

export async function answerOffer(list: FileList, { files }: MessageOf<'fileOffer'>): Promise<Uint8Array> {
  const rows = await list.rows()
  return toBits(files.map(({ id, rank }) => rank > (rows.get(id)?.listing?.rank ?? -1)))
}
