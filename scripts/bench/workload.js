import { createHash } from 'node:crypto'

export const BATCH = 1000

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

export function* batchesOf(records) {
  for (let start = 0; start < records.length; start += BATCH) yield records.slice(start, start + BATCH)
}

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1]
