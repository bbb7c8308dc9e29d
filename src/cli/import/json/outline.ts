// A JSON file that is one object may be a document, a whole database, or a server's answer with documents in it.
// A first pass notes what each of its members holds, which tells them apart.
import { hasCode } from '../../../base/errors.js'
import { isPlainObject } from '../../../codec/value-encoder.js'
import type { Document } from '../../../database/index.js'
import type { JsonScanner } from './scanner.js'

/**
 * - `list`: an array with documents in it.
 * - `keyed`: an object whose values are all documents, each under its id, as Firebase keeps a collection.
 * - `indexed`: documents and nulls in an array. Firebase writes a keyed object so if its ids are small integers.
 * - `empty`: an array or an object with nothing in it.
 * - `object`: any other object.
 * - `value`: anything else.
 */
export type Shape = 'list' | 'keyed' | 'indexed' | 'empty' | 'object' | 'value'

export interface Outline {
  members: Map<string, Shape>
  /** The members that have documents under ids made by Firebase. */
  firebaseNodes: Set<string>
  /** Nothing follows the object, and it is well formed as far as this pass can tell. */
  isWholeFile: boolean
}

/** Moves past a value. `found` hears of each change of mind, so that it has an answer even if the file breaks off. */
export async function scanShape(scanner: JsonScanner, found: (shape: Shape, key?: string) => void): Promise<void> {
  found('empty')
  if ((await scanner.peek()) === '{') {
    let isKeyed = true
    for await (const key of scanner.keys()) {
      // A key such as $date starts a value of Extended JSON.
      isKeyed &&= (await scanner.peek()) === '{' && !key.startsWith('$')
      found(isKeyed ? 'keyed' : 'object', key)
      await scanner.skip(isKeyed ? 0 : 1)
    }
  } else if (await scanner.take('[')) {
    let [hasDocuments, hasNulls] = [false, false]
    for await (const _ of scanner.members(']')) {
      const start = await scanner.peek()
      hasDocuments ||= start === '{'
      hasNulls ||= start === 'n'
      found(!hasDocuments ? 'value' : hasNulls ? 'indexed' : 'list')
      await scanner.skip(0)
    }
  } else {
    found('value')
    await scanner.skip()
  }
}

/** Runs a first pass, and tells whether it came to its end. The pass that follows has the better error if not. */
export async function isScannedToEnd(pass: Promise<unknown>): Promise<boolean> {
  try {
    await pass
    return true
  } catch (error) {
    if (hasCode(error, 'MALFORMED')) return false
    throw error
  }
}

/** Of the object that comes next. */
export async function outlineOf(scanner: JsonScanner): Promise<Outline> {
  const members = new Map<string, Shape>()
  const firebaseNodes = new Set<string>()
  const pass = async (): Promise<void> => {
    for await (const name of scanner.keys()) {
      await scanShape(scanner, (shape, key = '') => {
        members.set(name, shape)
        if (shape === 'keyed' && isFirebaseId(key)) firebaseNodes.add(name)
      })
    }
  }
  return { members, firebaseNodes, isWholeFile: (await isScannedToEnd(pass())) && (await scanner.peek()) === '' }
}

/** Firebase makes the first kind of id in `push()`, and the second for a user. */
export const isFirebaseId = (key: string): boolean => /^(?:-[\w-]{19}|(?=.*\d)(?=.*[A-Z])[A-Za-z\d]{28})$/.test(key)

/** CouchDB, PouchDB and Cloudant put a list of documents among figures about the request. */
const COUCH_ANSWERS = [
  { list: 'rows', figures: ['total_rows', 'offset', 'update_seq'] }, // _all_docs, and views
  { list: 'results', figures: ['last_seq', 'pending'] }, // _changes
  { list: 'docs', figures: ['bookmark', 'warning', 'execution_stats', 'new_edits'] }, // _find, _bulk_docs
]

/** The key of the list, if the object is an answer of CouchDB. */
export function couchListIn({ members }: Outline): string | undefined {
  const isList = (key: string): boolean => members.get(key) === 'list' || members.get(key) === 'empty'
  return COUCH_ANSWERS.find(
    ({ list, figures }) =>
      isList(list) &&
      members.size > 1 &&
      [...members.keys()].every((key) => key === list || (figures.includes(key) && !isList(key))),
  )?.list
}

/** What a row of such a list stands for. One of a view is data in its own right, and stays whole. */
export function couchRow(row: Document): Document | 'deleted' | 'design' | 'no body' {
  const { id, key, value, doc, changes } = row
  const isOfAllDocs = typeof id === 'string' && key === id && isPlainObject(value) && typeof value.rev === 'string'
  const isOfChanges = typeof id === 'string' && 'seq' in row && Array.isArray(changes)
  if (row.error === 'not_found' && Object.keys(row).join() === 'key,error') return 'deleted'
  if (isOfAllDocs || isOfChanges) {
    if (doc === undefined) return 'no body'
    return isPlainObject(doc) ? couchRow(doc) : 'deleted'
  }
  if (row._deleted === true) return 'deleted'
  return typeof row._id === 'string' && row._id.startsWith('_design/') ? 'design' : row
}
