import { readFile } from '../../../src/cli/import/read.ts'
import { collect, failure } from '../world.js'

/** What import makes of a file that arrives in pieces of `step` bytes, after its first. */
export async function readingOf(name, contents, flags = {}, step = 1 << 16) {
  const bytes = Buffer.from(contents)
  async function* chunks() {
    for (let at = 0, size = 16; at < bytes.length; at += size, size = step) yield bytes.subarray(at, at + size)
  }
  const { parts, notes, encoding } = await readFile({ name, size: bytes.length, chunks }, { collection: 'c', ...flags })
  const docs = []
  for await (const { records } of parts) for (const { doc } of await collect(records)) docs.push(doc)
  return { docs, notes: notes.join('\n'), encoding }
}

export const documentsIn = async (...args) => (await readingOf(...args)).docs

export const refusalOf = async (...args) => (await failure(readingOf(...args))).message

/** A table with these cells in its column `x`. */
export const tableOf = (cells) => `row,x\n${cells.map((cell) => `r,"${cell}"\n`).join('')}`
