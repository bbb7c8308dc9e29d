// A collection with indexes, for the tests of pages in files. This file imports nothing, so a page can load it too.

export const INDEXED = { indexes: ['name', 'n'] }

export const docsOf = (count, first = 0) =>
  Array.from({ length: count }, (_, at) => ({ _id: first + at, n: (first + at) % 10, name: `name ${first + at}` }))

/** Limits under which a few hundred documents take many flushes and merges. */
export const SMALL = { flushBytes: 20_000, smallRunBytes: 2000, writeStepBytes: 8000, flushDelayMs: 5 }

export async function fill(items, count, first = 0) {
  for (let at = 0; at < count; at += 100) await items.insert(docsOf(100, first + at))
}
