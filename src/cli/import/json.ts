// JSON files: a list of documents, documents one after another, or `{ "collection": [...] }`.

import { describe, hasCode, malformed, messageOf } from '../../base/errors.js'
import { linesIn } from '../../codec/utf8.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { mistake } from '../flags.js'
import { JsonScanner, type Span } from './json-scanner.js'
import { exactValue } from './json-values.js'
import type { FileRecord, Part, Reading, ReadingFlags } from './records.js'
import type { Text } from './text.js'

function parsed({ text, line, keys }: Span, rounds = false): unknown {
  try {
    return exactValue(text, `Line ${line}`, { rounds, keys })
  } catch (error) {
    // The place is that in the text as it was given.
    try {
      JSON.parse(text)
    } catch (cause) {
      const [, reason, place] = /^(.*?)(?: in JSON at position (\d+).*)?$/s.exec(messageOf(cause)) as string[]
      const at = line + linesIn(text.slice(0, Number(place ?? 0)).trimEnd())
      const where =
        place === undefined && linesIn(text.trim()) > 0 ? `The record that starts on line ${line}` : `Line ${at}`
      throw malformed(`${where} is not JSON: ${reason.replace(/ is not valid JSON$/, '')}`)
    }
    throw error
  }
}

async function recordAt(scanner: JsonScanner, { round }: ReadingFlags): Promise<FileRecord> {
  if ((await scanner.peek()) !== '{') throw scanner.unexpected('a document in { }')
  const span = await scanner.value()
  const doc = parsed(span, round)
  if (isPlainObject(doc)) return { doc, line: span.line, size: span.text.length }
  throw malformed(`Line ${span.line} has ${describe(span.text)}, where a document should be`)
}

async function* listAt(scanner: JsonScanner, flags: ReadingFlags): AsyncGenerator<FileRecord> {
  for await (const _ of scanner.members(']')) yield await recordAt(scanner, flags)
}

async function* documents(scanner: JsonScanner, flags: ReadingFlags): AsyncGenerator<FileRecord> {
  while (await scanner.peek()) {
    if (await scanner.take('[')) yield* listAt(scanner, flags)
    else yield await recordAt(scanner, flags)
    await scanner.take(',')
  }
}

/** Gives the turn to the caller at each value of an object. */
async function* keysAt(scanner: JsonScanner): AsyncGenerator<string> {
  if (!(await scanner.take('{'))) throw scanner.unexpected('an object of collections')
  for await (const _ of scanner.members('}')) {
    if ((await scanner.peek()) !== '"') throw scanner.unexpected('a name in quotes')
    const key = parsed(await scanner.value()) as string
    if (!(await scanner.take(':'))) throw scanner.unexpected('":"')
    yield key
  }
}

/** A list is passed item by item, since it may be most of the file. Tells whether it was one of documents. */
async function skipValue(scanner: JsonScanner): Promise<boolean> {
  let hasDocuments = false
  if (!(await scanner.take('['))) await scanner.value()
  else {
    for await (const _ of scanner.members(']')) {
      if ((await scanner.peek()) === '{') hasDocuments = true
      await scanner.value()
    }
  }
  return hasDocuments
}

async function* collections(scanner: JsonScanner, flags: ReadingFlags): AsyncGenerator<Part> {
  const seen = new Set<string>()
  for await (const name of keysAt(scanner)) {
    const where = `Line ${scanner.line} has ${describe(name)}`
    if (seen.has(name)) throw malformed(`${where} for the second time`)
    seen.add(name)
    if (flags.ignore?.includes(name) || name !== (flags.collection ?? name)) await skipValue(scanner)
    else if ((await scanner.take('[')) && '{]'.includes(await scanner.peek())) {
      yield { collection: name, records: listAt(scanner, flags) }
    } else {
      const cure = `--ignore ${describe(name)} leaves it out. If the file holds documents, give their --collection`
      throw malformed(`${where}, which is not a list of documents. ${cure}`)
    }
  }
  if (await scanner.peek())
    throw malformed(`Line ${scanner.line} follows the object of collections. For JSON Lines, give --collection`)
  if (flags.collection !== undefined && !seen.has(flags.collection)) {
    throw malformed(
      `The file has no collection ${describe(flags.collection)}. It has ${[...seen].slice(0, 20).map(describe).join(', ')}`,
    )
  }
}

/** The first list of documents in a file that is one object without an id, which may thus be a whole database. */
async function innerList(scanner: JsonScanner): Promise<string | undefined> {
  let found: string | undefined
  try {
    for await (const key of keysAt(scanner)) {
      if (key === '_id' && (await scanner.peek()) !== '[') return undefined
      if (await skipValue(scanner)) found ??= key
    }
    return (await scanner.peek()) ? undefined : found
  } catch (error) {
    // The reading that follows reports it.
    if (hasCode(error, 'MALFORMED')) return undefined
    throw error
  }
}

export async function readJson(text: Text, flags: ReadingFlags): Promise<Reading> {
  const { collection, format } = flags
  const scanner = new JsonScanner(text('Importing'))
  if (collection === undefined && (format === 'jsonl' || (await scanner.peek()) === '[')) {
    throw mistake('The file holds documents. Give the --collection that they go to')
  }
  if (collection === undefined || format === 'database') return { parts: collections(scanner, flags), notes: [] }
  const inner = format === 'jsonl' ? undefined : await innerList(new JsonScanner(text('Checking')))
  if (inner === undefined) return { parts: [{ collection, records: documents(scanner, flags) }], notes: [] }
  throw mistake(
    `The file is one object, with documents under ${describe(inner)}. Without --collection each such list becomes a collection, ` +
      '--format database takes only the list of that name, and --format jsonl takes the whole file as one document',
  )
}
