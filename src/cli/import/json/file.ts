// JSON files: a list of documents, documents one after another, documents under their ids, or an object of collections.

import { describe, malformed, mistake } from '../../../base/errors.js'
import { isPlainObject } from '../../../codec/value-encoder.js'
import { counted } from '../../output.js'
import type { FileRecord, ImportFile, Part, ReadingFlags } from '../records.js'
import type { Text } from '../text/decode.js'
import {
  couchListIn,
  couchRow,
  isFirebaseId,
  isScannedToEnd,
  type Outline,
  outlineOf,
  type Shape,
  scanShape,
} from './outline.js'
import { JsonScanner, parseSpan } from './scanner.js'

const IGNORE_HAS_NO_EFFECT =
  '--ignore has no effect: it leaves out a whole collection, but no field of a JSON document.'
const LISTED_KEYS = 20
const listed = (keys: Iterable<string>): string => [...keys].slice(0, LISTED_KEYS).map(describe).join(', ')

class JsonFile {
  /** It grows while the records are read. */
  readonly notes: string[] = []
  readonly #text: Text
  readonly #flags: ReadingFlags
  readonly #scanner: JsonScanner
  /** The keys that `--path` leads through. */
  readonly #path: string[]

  constructor(text: Text, flags: ReadingFlags) {
    this.#text = text
    this.#flags = flags
    this.#scanner = new JsonScanner(text('Importing'))
    this.#path = flags.path?.split('/').filter((key) => key !== '') ?? []
  }

  /** Settles what form the file has. */
  async parts(): Promise<ImportFile['parts']> {
    const { collection, format, path } = this.#flags
    const ahead = new JsonScanner(this.#text('Checking'))
    await this.#enterPath(ahead)
    const isList = format === 'jsonl' || (await ahead.peek()) === '['
    if (collection === undefined && isList)
      throw mistake('The file holds documents. Give the --collection that they go to')
    if (collection === undefined || format === 'database') return this.#collections(await outlineOf(ahead))
    if (path !== undefined) {
      let shape = 'empty' as Shape
      await isScannedToEnd(
        scanShape(ahead, (found) => {
          shape = found
        }),
      )
      if (shape !== 'object' && shape !== 'value') return this.#whole(collection, shape)
      throw mistake(`--path ${describe(path)} leads to neither a list of documents nor documents under their ids`)
    }
    return isList ? this.#plain(collection) : this.#oneObject(collection, await outlineOf(ahead))
  }

  /** For a file that starts with an object, and a `--collection` for it to go to. */
  #oneObject(collection: string, outline: Outline): ImportFile['parts'] {
    const { members, firebaseNodes, isWholeFile } = outline
    const [keys, shapes] = [[...members.keys()], [...members.values()]]
    const keyOf = (...wanted: Shape[]): string | undefined => keys[shapes.findIndex((shape) => wanted.includes(shape))]
    const hasId = members.has('_id') && members.get('_id') !== 'list'
    if (!isWholeFile || hasId || keys.length === 0) return this.#plain(collection)
    if (couchListIn(outline)) return this.#collections(outline)
    const hasOnlyContainers = keys.every((key) => members.get(key) !== 'value' || this.#flags.ignore?.includes(key))
    if (hasOnlyContainers && keys.every(isFirebaseId)) return this.#whole(collection, 'keyed')
    const own = members.get(collection)
    const isDatabase = hasOnlyContainers || firebaseNodes.has(collection)
    if (isDatabase && (own === 'keyed' || own === 'list' || own === 'indexed')) return this.#collections(outline)
    const list = keyOf('list', 'indexed')
    if (list !== undefined) {
      throw mistake(
        `The file is one object, with documents under ${describe(list)}. --path ${describe(list)} takes those. ` +
          'Without --collection each such list becomes a collection, --format database takes only the list of that name, ' +
          'and --format jsonl takes the whole file as one document',
      )
    }
    const keyed = own === 'keyed' ? collection : keyOf('keyed')
    const others = [
      ...(hasOnlyContainers ? ['--path / makes a document of each of its members'] : []),
      ...(keyed === undefined ? [] : [`--path ${describe(keyed)} takes the documents under that key`]),
    ]
    if (others.length > 0) this.notes.push(`The whole file is one document. Instead, ${others.join(', and ')}.`)
    return this.#plain(collection)
  }

  /** Documents, or lists of them, one after another. */
  #plain(collection: string): Part[] {
    if (this.#flags.ignore) this.notes.push(IGNORE_HAS_NO_EFFECT)
    return [{ collection, records: this.#documents() }]
  }

  /** One collection, which is all that lies at the path. */
  async *#whole(collection: string, shape: Shape): AsyncGenerator<Part> {
    if (this.#flags.ignore) this.notes.push(IGNORE_HAS_NO_EFFECT)
    const leave = await this.#enterPath(this.#scanner)
    yield { collection, records: this.#recordsOf(collection, shape) }
    await leave()
    if (await this.#scanner.peek()) throw this.#scanner.unexpected('the end of the file')
  }

  async *#collections(outline: Outline): AsyncGenerator<Part> {
    const scanner = this.#scanner
    const { collection, ignore = [] } = this.#flags
    const couchList = couchListIn(outline)
    const wanted = couchList ?? collection
    const seen = new Set<string>()
    const leave = await this.#enterPath(scanner)
    for await (const name of scanner.keys()) {
      const where = `Line ${scanner.line} has ${describe(name)}`
      if (seen.has(name)) throw malformed(`${where} for the second time`)
      seen.add(name)
      const shape = outline.members.get(name) ?? 'list'
      if (ignore.includes(name) || name !== (wanted ?? name)) await scanner.skip()
      else if (couchList) yield { collection: collection ?? name, records: this.#couchRecords() }
      else if (shape !== 'object' && shape !== 'value')
        yield { collection: name, records: this.#recordsOf(name, shape) }
      else {
        const cure = `--ignore ${describe(name)} leaves it out. If the file holds documents, give their --collection`
        throw malformed(`${where}, which is not a list of documents, nor documents under their ids. ${cure}`)
      }
    }
    await leave()
    if (await scanner.peek())
      throw malformed(`Line ${scanner.line} follows the object of collections. For JSON Lines, give --collection`)
    if (wanted === undefined || couchList) return
    if (!seen.has(wanted)) throw malformed(`The file has no collection ${describe(wanted)}. It has ${listed(seen)}`)
    const others = [...seen].filter((name) => name !== wanted && !ignore.includes(name))
    if (others.length > 0) this.notes.push(`The rest of the file is left out: ${listed(others)}.`)
  }

  /** Moves to the value at the path. The function that it gives moves from after that value to the end of the file. */
  async #enterPath(scanner: JsonScanner): Promise<() => Promise<void>> {
    const open: [wanted: string, keys: AsyncGenerator<string>][] = []
    for (const wanted of this.#path) {
      const missing = `--path names ${describe(wanted)}, which is not in the file at that place`
      if ((await scanner.peek()) !== '{') throw mistake(missing)
      const [keys, passed] = [scanner.keys(), [] as string[]]
      for (let next = await keys.next(); next.value !== wanted; next = await keys.next()) {
        if (next.done) throw mistake(`${missing}. It has ${listed(passed) || 'nothing'} there`)
        if (passed.length < LISTED_KEYS) passed.push(next.value)
        await scanner.skip()
      }
      open.unshift([wanted, keys])
    }
    return async () => {
      for (const [wanted, keys] of open) {
        for await (const key of keys) {
          if (key === wanted) throw malformed(`Line ${scanner.line} has ${describe(key)} for the second time`)
          await scanner.skip()
        }
      }
    }
  }

  async #record(): Promise<FileRecord> {
    if ((await this.#scanner.peek()) !== '{') throw this.#scanner.unexpected('a document in { }')
    const span = await this.#scanner.value()
    const doc = parseSpan(span, this.#flags.round)
    if (isPlainObject(doc)) return { doc, line: span.line, size: span.text.length }
    throw malformed(`Line ${span.line} has ${describe(span.text)}, where a document should be`)
  }

  async *#list(): AsyncGenerator<FileRecord> {
    if (!(await this.#scanner.take('['))) throw this.#scanner.unexpected('a list of documents')
    for await (const _ of this.#scanner.members(']')) yield await this.#record()
  }

  async *#documents(): AsyncGenerator<FileRecord> {
    for (let start = await this.#scanner.peek(); start; start = await this.#scanner.peek()) {
      if (start === '[') yield* this.#list()
      else yield await this.#record()
      await this.#scanner.take(',')
    }
  }

  async *#recordsOf(collection: string, shape: Shape): AsyncGenerator<FileRecord> {
    const scanner = this.#scanner
    if ((await scanner.peek()) === '{') {
      if (shape === 'keyed') this.notes.push(`The ids in ${describe(collection)} are the keys of its documents.`)
      for await (const key of scanner.keys()) yield { ...(await this.#record()), key }
    } else if (shape === 'indexed' && (await scanner.take('['))) {
      this.notes.push(`The list ${describe(collection)} has nulls, so its ids are the positions, as in Firebase.`)
      let index = 0
      for await (const _ of scanner.members(']')) {
        if ((await scanner.peek()) === 'n') parseSpan(await scanner.value())
        else yield { ...(await this.#record()), key: String(index) }
        index++
      }
    } else yield* this.#list()
  }

  async *#couchRecords(): AsyncGenerator<FileRecord> {
    const counts = { deleted: 0, design: 0, 'no body': 0 }
    for await (const record of this.#list()) {
      const doc = couchRow(record.doc)
      if (typeof doc === 'string') counts[doc]++
      if (typeof doc !== 'string') yield { ...record, doc }
      else if (doc === 'no body') yield record
    }
    this.notes.push('The file is read as an answer of CouchDB.')
    for (const kind of ['deleted', 'design'] as const)
      if (counts[kind] > 0) this.notes.push(`Left out: ${counted(counts[kind], `${kind} document`)}.`)
    if (counts['no body'] > 0)
      this.notes.push('Its rows hold only ids and revisions. For the documents, ask CouchDB with include_docs=true.')
  }
}

export async function readJson(text: Text, flags: ReadingFlags): Promise<ImportFile> {
  if (flags.path !== undefined && flags.format === 'jsonl')
    throw mistake('--path is for one JSON value, but the file is read as JSON Lines. --format changes that')
  const file = new JsonFile(text, flags)
  return { parts: await file.parts(), notes: file.notes }
}
