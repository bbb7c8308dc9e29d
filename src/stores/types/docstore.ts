import { describe, PlaitError } from '../../base/errors.js'
import { checkFlag, checkFunction, checkText, invalidArgument } from '../../base/options/arguments.js'
import { refuseUnsupported } from '../../base/options/unsupported.js'
import { readOptions, warnUnknown } from '../../base/options/warnings.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { defineChanges } from '../changes/load.js'
import type { ChangesMember, StoreChange } from '../changes/types.js'
import type { EraseMember } from '../checkpoints/types.js'
import { Store, type StoreContext } from '../store.js'
import { KeyedView } from '../views/keyed-view.js'
import { checkKey, defineErase, type Key } from './keyvalue.js'
import { checkWriteOptions, defineIndex } from './orbitdb-compatibility.js'

/** Objects, each under the value of one of its fields. A `put` replaces the whole document. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: its static block defines `changes` and `erase`.
export class DocumentStore<Doc extends object = Record<string, unknown>> extends Store<KeyedView<Doc>> {
  static override readonly optionNames: readonly string[] = ['indexBy']

  static {
    defineChanges(DocumentStore)
    defineErase(DocumentStore)
    defineIndex(DocumentStore, ({ view }) =>
      Object.fromEntries(Array.from(view.entries(), ([key, value]) => [key, { payload: { op: 'PUT', key, value } }])),
    )
  }

  /** The field that this device takes each new document's key from. */
  readonly indexBy: string
  /** Whether a key will exist once the writes that are on their way have landed. */
  readonly #pending = new Map<string, { exists: boolean }>()

  constructor(context: StoreContext) {
    super(context)
    this.indexBy = checkText('indexBy', context.options.indexBy ?? '_id')
  }

  /** The document with this key, in an array, or all documents for `''`. `partial` finds keys that hold the text, in any case. */
  get(key: Key, options?: { partial?: boolean }): Doc[] {
    const text = checkKey('key', key)
    if (text === '' || checkFlag('partial', readOptions('get', options, ['partial']).partial, false)) {
      const part = text.toLowerCase()
      return Array.from(
        this.view.entries((candidate) => candidate.toLowerCase().includes(part)),
        ([, doc]) => doc,
      )
    }
    const doc = this.view.get(text)
    return doc ? [doc] : []
  }

  /** The documents that pass a test, by key. */
  query(test: (doc: Doc) => unknown): Doc[]
  query(test: (doc: Doc) => unknown, options?: { fullOp?: boolean }): Doc[] {
    // OrbitDB would test and give whole entries, which the view does not keep.
    if (options?.fullOp) refuseUnsupported('query', ['fullOp'])
    warnUnknown('query', options, ['fullOp'])
    checkFunction('The argument of query', test)
    const docs: Doc[] = []
    for (const [, doc] of this.view.entries()) if (test(doc)) docs.push(doc)
    return docs
  }

  /** Adds or replaces a document, and resolves to the entry's hash. */
  put(doc: Doc): Promise<string>
  async put(doc: Doc, options?: unknown): Promise<string> {
    checkWriteOptions(this, options)
    const key = this.#keyOf(doc, 'doc')
    return this.#track([key], true, this.write('PUT', key, doc))
  }

  /** Adds or replaces many documents in one entry: all of them or none. Of two with one key, the later stays. */
  putAll(docs: readonly Doc[]): Promise<string>
  async putAll(docs: readonly Doc[], options?: unknown): Promise<string> {
    checkWriteOptions(this, options)
    if (!Array.isArray(docs)) throw invalidArgument('docs', 'an array of documents', docs)
    const byKey: Record<string, Doc> = Object.create(null)
    for (const [index, doc] of docs.entries()) byKey[this.#keyOf(doc, `docs[${index}]`)] = doc
    return this.#track(Object.keys(byKey), true, this.write('PUTALL', null, byKey))
  }

  /** Deletes a document. Rejects if there is none with that key. */
  del(key: Key): Promise<string>
  async del(key: Key, options?: unknown): Promise<string> {
    checkWriteOptions(this, options)
    const text = checkKey('key', key)
    if (!(this.#pending.get(text)?.exists ?? this.view.has(text))) {
      throw new PlaitError('NOT_FOUND', `There is no document with the key ${describe(text)} to delete`)
    }
    return this.#track([text], false, this.write('DEL', text, null))
  }

  protected override createView(): KeyedView<Doc> {
    return new KeyedView(true)
  }

  #keyOf(doc: Doc, name: string): string {
    if (!isPlainObject(doc)) throw invalidArgument(name, 'a plain object', doc)
    const field = `The key field ${describe(this.indexBy)} of ${name}`
    return checkText(field, checkKey(field, doc[this.indexBy]))
  }

  async #track(keys: readonly string[], exists: boolean, write: Promise<string>): Promise<string> {
    const outcome = { exists }
    for (const key of keys) this.#pending.set(key, outcome)
    try {
      return await write
    } finally {
      for (const key of keys) if (this.#pending.get(key) === outcome) this.#pending.delete(key)
    }
  }
}

export interface DocumentStore<Doc extends object = Record<string, unknown>> {
  /** Each change on this device, in order of arrival. Its `id` is the key. */
  changes: ChangesMember<this, StoreChange<Doc>>
  /** Removes documents with all of their history, from every device and relay. Only an admin can. */
  erase: EraseMember<this, Key>
}
