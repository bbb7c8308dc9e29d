// Finds who holds a claim in a unique index. The index has a row for each combination of a document's values, which may be
// more than the document claims, and a locale may file different texts under one key. So each row is checked against its document.
import type { MaybeAsync } from '../../../base/async/maybe-async.js'
import type { Binary } from '../../../codec/bytes.js'
import { byInsertionOrder, PLACE_BYTES, type Version } from '../../merge/version.js'
import { EVERY_KEY, startingWith } from '../../tree/tree.js'
import { distinctUnder, ValueMap } from '../collation/value-map.js'
import type { Documents } from '../selection.js'
import { type Claim, type FieldIndex, OVERFLOW, overflowIn } from './field-index.js'
import type { IndexRows } from './index-rows.js'

interface Holder {
  readonly version: Version
  readonly claims: readonly Claim[]
  readonly held: ValueMap<true>
}

function setOf({ collation }: FieldIndex, claims: readonly Claim[]): ValueMap<true> {
  const set = new ValueMap<true>(collation)
  for (const claim of claims) set.set(claim, true)
  return set
}

/** Those of a document's claims that it did not have before. */
export function gainedClaims(
  index: FieldIndex,
  before: Version | undefined,
  claims: readonly Claim[],
): readonly Claim[] {
  const held = before && setOf(index, index.claimsOf(before) ?? [])
  return held ? claims.filter((claim) => !held.get(claim)) : claims
}

/** Reads one index for many claims. A document that has thousands of them is read once. */
export class KeyHolders {
  readonly #documents: Documents
  readonly #index: FieldIndex
  readonly #rows: IndexRows
  readonly #withMany = new Map<Binary, Holder>()

  /** The index must be built. */
  constructor(documents: Documents, index: FieldIndex) {
    this.#documents = documents
    this.#index = index
    this.#rows = documents.rowsOf(index) as IndexRows
  }

  /** The documents that hold this claim and pass `counts`. The search stops once `most` are found. */
  *of(claim: Claim, counts: (version: Version) => boolean, most = Infinity): MaybeAsync<Version[]> {
    const key = this.#index.keyOfClaim(claim)
    const found: Version[] = []
    for (const prefix of overflowIn(this.#rows) > 0 ? [OVERFLOW, key] : [key]) {
      const scan = this.#rows.tree.scan(startingWith(prefix))
      while (found.length < most && (scan.next() || (yield* scan.load()))) {
        const holder = yield* this.#holderOf(scan.key)
        if (holder?.held.get(claim) && counts(holder.version)) found.push(holder.version)
      }
    }
    return found.sort(byInsertionOrder)
  }

  /** Each claim that more than one document may hold. */
  *repeated(): MaybeAsync<Claim[]> {
    const holders = new Set<Holder>()
    let last: Binary | undefined
    for (const scan = this.#rows.tree.scan(EVERY_KEY); scan.next() || (yield* scan.load()); ) {
      const key = scan.key.slice(0, -PLACE_BYTES)
      const holder = key === OVERFLOW || key === last ? yield* this.#holderOf(scan.key) : undefined
      if (holder) holders.add(holder)
      last = key
    }
    return distinctUnder(
      this.#index.collation,
      [...holders].flatMap(({ claims }) => claims),
    )
  }

  *#holderOf(row: Binary): MaybeAsync<Holder | undefined> {
    const place = row.slice(-PLACE_BYTES)
    const known = this.#withMany.get(place)
    const version = known ? undefined : yield* this.#documents.at(place)
    if (!version) return known
    const claims = this.#index.claimsOf(version) ?? []
    const holder = { version, claims, held: setOf(this.#index, claims) }
    if (claims.length > 1) this.#withMany.set(place, holder)
    return holder
  }
}
