import type { Document } from '../../database/index.js'
import { jsonArray, jsonOf } from '../output.js'

export async function* jsonLinesOf(docs: AsyncIterable<Document>): AsyncGenerator<string> {
  for await (const doc of docs) yield `${jsonOf(doc)}\n`
}

/** The form in which fsdb and lowdb keep a whole database. */
export async function* jsonCollectionsOf(
  names: readonly string[],
  docsOf: (name: string) => AsyncIterable<Document>,
): AsyncGenerator<string> {
  yield '{'
  for (const [at, name] of names.entries()) {
    yield `${at > 0 ? ',' : ''}\n  ${jsonOf(name)}: `
    yield* jsonArray(docsOf(name), '  ')
  }
  yield '\n}\n'
}
