import { createHash } from 'node:crypto'

export const BATCH = 1000
export const ENTRIES = 100_000
export const MILLION = 1_000_000
export const TEN_MILLION = 10_000_000

/** The indexed fields of every collection. */
export const INDEXES = ['name', 'age']

export const keyOf = (index) => `k${index}`

/** The note is 40 characters that differ from record to record, so that compression has no easy win. */
export const recordOf = (index) => ({
  name: `user ${index}`,
  age: index % 100,
  city: 'Lisbon',
  tags: ['a', 'b'],
  note: createHash('sha1').update(`${index}`).digest('hex'),
})

/** Made before the clock starts. */
export const recordsOf = (count, first = 0) =>
  Array.from({ length: count }, (_, at) => [keyOf(first + at), recordOf(first + at)])

export const docOf = (index) => ({ _id: keyOf(index), ...recordOf(index) })

/** Spread as random UUIDs are, and the same in every run. */
const uuidOf = (seed) =>
  createHash('md5')
    .update(seed)
    .digest('hex')
    .replace(/(.{8})(.{4}).(.{3}).(.{3})/, '$1-$2-4$3-8$4-')

export const uuidDocOf = (index) => ({ ...docOf(index), _id: uuidOf(`id ${index}`), name: uuidOf(`name ${index}`) })

/** Each batch is made when it is asked for, so that `count` may exceed memory. */
export function* docBatchesOf(count, first = 0, make = docOf) {
  for (let done = 0; done < count; done += BATCH) {
    yield Array.from({ length: Math.min(BATCH, count - done) }, (_, at) => make(first + done + at))
  }
}

/** Numbers below `count` that lie all over a collection. */
export const spread = (round, count) => (round * 7919 + 13) % count

export function* batchesOf(records) {
  for (let start = 0; start < records.length; start += BATCH) yield records.slice(start, start + BATCH)
}

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1]
