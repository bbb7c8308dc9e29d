// Finds who holds a key of a unique index. An index has a row for each combination of a document's values, which may be
// more than the document claims, so each row is checked against its document.
import type { MaybeAsync } from '../../base/async/maybe-async.js'
import type { Binary } from '../../codec/bytes.js'
import { byInsertionOrder, PLACE_BYTES, type Version } from '../merge/version.js'
import { EVERY_KEY, startingWith } from '../tree/tree.js'
import { type FieldIndex, keyOfClaim } from './field-index.js'
import { type IndexRows, OVERFLOW } from './index-rows.js'
import type { Documents } from './selection.js'

/** Reads one index for many keys. A document that claims thousands of them is read once. */
export class KeyHolders {
  readonly #documents: Documents
  readonly #index: FieldIndex
  readonly #rows: IndexRows
  readonly #withMany = new Map<Binary, [Version, Set<Binary>]>()

  /** The index must be built. */
  constructor(documents: Documents, index: FieldIndex) {
    this.#documents = documents
    this.#index = index
    this.#rows = documents.rowsOf(index) as IndexRows
  }

  /** The documents that hold this key and pass `counts`. The search stops once `most` are found. */
  *of(key: Binary, counts: (version: Version) => boolean, most = Infinity): MaybeAsync<Version[]> {
    const found: Version[] = []
    for (const prefix of this.#rows.overflow > 0 ? [OVERFLOW, key] : [key]) {
      const scan = this.#rows.tree.scan(startingWith(prefix))
      while (found.length < most && (scan.next() || (yield* scan.load()))) {
        const [version, claims] = (yield* this.#holderOf(scan.key)) ?? []
        if (version && claims?.has(key) && counts(version)) found.push(version)
      }
    }
    return found.sort(byInsertionOrder)
  }

  /** Each key that more than one document may hold. */
  *repeated(): MaybeAsync<Set<Binary>> {
    const found = new Set<Binary>()
    let last: Binary | undefined
    for (const scan = this.#rows.tree.scan(EVERY_KEY); scan.next() || (yield* scan.load()); ) {
      const key = scan.key.slice(0, -PLACE_BYTES)
      if (key === OVERFLOW) for (const claim of (yield* this.#holderOf(scan.key))?.[1] ?? []) found.add(claim)
      else if (key === last) found.add(key)
      last = key
    }
    return found
  }

  *#holderOf(row: Binary): MaybeAsync<[Version, Set<Binary>] | undefined> {
    const place = row.slice(-PLACE_BYTES)
    const known = this.#withMany.get(place)
    const version = known ? undefined : yield* this.#documents.at(place)
    if (!version) return known
    const holder: [Version, Set<Binary>] = [version, new Set(this.#index.claimsOf(version)?.map(keyOfClaim))]
    if (holder[1].size > 1) this.#withMany.set(place, holder)
    return holder
  }
}
