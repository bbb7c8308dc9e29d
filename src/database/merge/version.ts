// A version never changes, yet an edit of a large document should not cost a copy of it. So a series of versions shares one
// draft, which is edited in place and belongs to the newest of them. Each other one knows the version that it came from and
// its own operations, and works its document out again if it is ever asked.
//
//   [doc] <- [ops] <- [ops] <- [ops, draft]
//
// Invariants:
// 1. What `doc` gives never changes. Asking the newest version for it ends the draft, so the next edit makes a copy.
// 2. What `peek` and `fields` give may change with the next `edited`, so it must not be kept.
import type { Binary } from '../../codec/bytes.js'
import { decodeValue, setOwn } from '../../codec/value-decoder.js'
import { applied, Draft } from './apply-op.js'
import { copy, type Document, fieldOf, type Id, isSame } from './compare.js'
import type { Op } from './ops.js'
import { uint32Key } from './sort-key.js'

/** The entry that inserted a document: its place in log order, and the document's index among those that it edits. */
export interface InsertedAt {
  readonly order: Binary
  readonly index: number
}

/** An entry's time and depth, and half of its hash, which nobody can make another entry share. */
const PLACE_ORDER_BYTES = 28
export const PLACE_BYTES = PLACE_ORDER_BYTES + 4

/** A key that sorts documents in the order of insertion, which is the same on every device. */
export const placeOf = ({ order, index }: InsertedAt): Binary =>
  (order.slice(0, PLACE_ORDER_BYTES) + uint32Key(index)) as Binary

type Opener = (version: Version) => Document

const decode: Opener = ({ encoded }) => decodeValue(encoded as Uint8Array) as Document

interface Derivation {
  readonly from: Version
  readonly ops: readonly Op[]
  draft: Draft | undefined
  /** The top-level fields that have been worked out. */
  known?: Map<string, unknown>
}

/** A document as it was at some moment. */
export class Version {
  readonly id: Id
  readonly place: Binary
  /** Set if this version is the form that the app reads: the stored version that it was made from. */
  readonly stored: Version | undefined
  /** The document in CBOR, for as long as that is known and may save some work. */
  encoded: Uint8Array | undefined
  /** The size that it was stored in, if it was read from a page. */
  bytes = 0
  /** Set for a result of `edited` if an operation could not be applied. */
  hasSkipped = false
  #doc: Document | Opener | undefined
  #derivation: Derivation | undefined
  /** A write's operations come three times: to be checked, to be batched, and from the log. They are applied once. */
  #next: { ops: readonly Op[]; version: Version } | undefined

  /** If `doc` is a function, it is called when the document is first read. */
  constructor(id: Id, place: Binary, doc: Document | Opener | undefined, stored?: Version) {
    this.id = id
    this.place = place
    this.stored = stored
    this.#doc = doc
  }

  /** A version that decodes its document only if it is asked. */
  static encodedAs(id: Id, place: Binary, encoded: Uint8Array): Version {
    const version = new Version(id, place, decode)
    version.encoded = encoded
    return version
  }

  /** The same version, in the form that takes least memory. */
  get compact(): Version {
    return this.encoded ? Version.encodedAs(this.id, this.place, this.encoded) : this
  }

  /** Nothing may change it. */
  get doc(): Document {
    if (typeof this.#doc === 'function') {
      this.#doc = this.#doc(this)
      // It is part of a page or an entry, which a live query should not keep in memory.
      this.encoded = undefined
    }
    if (this.#doc) return this.#doc
    const { draft } = this.#derivation as Derivation
    const [base, ops] = draft ? [] : this.#since((version) => version.#doc !== undefined)
    this.#doc = (draft ? draft.doc : applied(base?.doc, ops as Op[])) as Document
    this.#derivation = undefined
    return this.#doc
  }

  peek(): Document {
    return this.#derivation?.draft?.doc ?? this.doc
  }

  copyOfDoc(): Document {
    return this.#doc === decode ? decode(this) : copy(this.peek())
  }

  /** A document that has at least these of its top-level fields. */
  fields(names: readonly string[]): Document {
    if (!this.#derivation || this.#derivation.draft) return this.peek()
    const part: Document = {}
    for (const name of names) {
      const value = this.#field(name)
      if (value !== undefined) setOwn<unknown>(part, name, value)
    }
    return part
  }

  /** The version after operations on fields. `isLast` says that these will not be given again. */
  edited(ops: readonly Op[], isLast = false): Version {
    const next = this.#next
    if (isLast) this.#next = undefined
    if (next && isSame(next.ops, ops)) return next.version
    const draft = this.#derivation?.draft ?? new Draft(this.doc)
    if (this.#derivation) this.#derivation.draft = undefined
    const version = new Version(this.id, this.place, undefined)
    version.#derivation = { from: this, ops, draft }
    for (const op of ops) if (draft.apply(op)) version.hasSkipped = true
    if (!isLast) this.#next = { ops, version }
    return version
  }

  #field(name: string): unknown {
    const [base, ops] = this.#since((version) => version.#derivation?.known?.has(name) ?? version.#doc !== undefined)
    if (ops.some((op) => op[0] === 'rename' && (op[1][0] === name || op[2][0] === name))) return fieldOf(this.doc, name)
    const start = base.#derivation ? base.#derivation.known?.get(name) : fieldOf(base.doc, name)
    const own = ops.filter(([, path]) => path[0] === name)
    const value = fieldOf(applied(start === undefined ? {} : { [name]: start }, own) as Document, name)
    const derivation = this.#derivation as Derivation
    derivation.known = (derivation.known ?? new Map()).set(name, value)
    return value
  }

  /** The latest version up to this one that passes `isBase`, and the operations since. */
  #since(isBase: (version: Version) => boolean): [Version, Op[]] {
    const lists: (readonly Op[])[] = []
    let base: Version = this
    while (!isBase(base)) {
      const { from, ops } = base.#derivation as Derivation
      lists.push(ops)
      base = from
    }
    return [base, lists.reverse().flat()]
  }
}

export function byInsertionOrder({ place }: Version, other: Version): number {
  return place < other.place ? -1 : Number(place !== other.place)
}
