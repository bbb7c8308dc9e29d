// The rules of docs/access.md and docs/format.md, written out as plainly as they can be, with none of the product's
// code. Every question is answered from whole sets of ancestors.
import { decode } from '@ipld/dag-cbor'
import { checkpointsIn } from './checkpoints.js'

const RANK = { read: 0, write: 1, admin: 2, owner: 3 }
export const binary = (bytes) => Buffer.from(bytes).toString('latin1')
export const byOrder = (a, b) => a.time - b.time || a.depth - b.depth || (a.hash < b.hash ? -1 : 1)
const linked = (cid) => binary(cid.multihash.digest)

export function actOf({ kind, payload }) {
  if (kind === 0) return undefined
  try {
    const act = decode(payload)
    const id = act.id && (act.id === '*' ? '*' : binary(act.id))
    return { ...act, id, keep: act.keep?.map(linked), target: act.target && linked(act.target) }
  } catch {
    return { op: 'malformed' }
  }
}

/** What a set of entries adds up to. `listed` gives the manifest's role for each key, and `entries` has parents first. */
export class Model {
  #past = new Map()
  #acts = new Map()

  constructor({ listed, isPrivate }, entries) {
    this.listed = listed
    this.isPrivate = isPrivate
    this.entries = new Map(entries.map((entry) => [entry.hash, entry]))
    for (const entry of entries) {
      this.#past.set(
        entry.hash,
        new Set(entry.parents.flatMap((parent) => [parent, ...(this.#past.get(parent) ?? [])])),
      )
      if (entry.kind === 1) this.#acts.set(entry.hash, actOf(entry))
    }
    const isAllowed = (hash) => this.#counts(this.entries.get(hash), this.entries)
    this.checkpoints = checkpointsIn(this, this.#acts, isAllowed)
    this.standing = this.checkpoints.filter(({ status }) => status === 'standing')
    this.pruned = new Set(this.standing.flatMap(({ pruned }) => pruned))
    const final = new Set(this.standing.flatMap((checkpoint) => checkpoint.final))
    this.counting = entries.filter(({ hash }) => final.has(hash) || isAllowed(hash))
    const covered = new Set(this.counting.flatMap(({ hash }) => [...this.pastOf(hash)]))
    this.heads = this.counting.flatMap(({ hash }) => (covered.has(hash) ? [] : [hash])).sort()
    this.shared = new Set([...covered, ...this.heads])
  }

  pastOf(hash) {
    return this.#past.get(hash)
  }

  /** These entries and their ancestors, from the last in log order to the first. */
  newestFirst(hashes) {
    const all = new Set(hashes.flatMap((hash) => [hash, ...this.pastOf(hash)]))
    return Array.from(all, (hash) => this.entries.get(hash))
      .sort((one, other) => byOrder(other, one))
      .map(({ hash }) => hash)
  }

  counts(hash) {
    return this.counting.some((entry) => entry.hash === hash)
  }

  /** Why an entry must never have been stored, if there is a reason. */
  flawOf(entry) {
    const parents = entry.parents.map((hash) => this.entries.get(hash))
    const past = this.pastOf(entry.hash)
    const act = this.#acts.get(entry.hash)
    if (parents.includes(undefined)) return 'lacks a parent'
    if (entry.depth !== 1 + Math.max(0, ...parents.map(({ depth }) => depth))) return 'has the wrong depth'
    if (parents.some(({ time }) => time > entry.time)) return 'is dated before a parent'
    if (act && !['grant', 'revoke', 'undo', 'keys', 'checkpoint'].includes(act.op)) return 'is malformed'
    if (this.listed.get(act?.id) === 'owner') return 'names an owner'
    if ((act?.role === 'read' || act?.op === 'keys') && !this.isPrivate) return 'needs a private store'
    if (act?.keep?.some((hash) => !entry.parents.includes(hash))) return 'keeps what is not a parent'
    if (act?.op === 'undo' && !past.has(act.target)) return 'undoes what it has not seen'
    return this.#counts(entry, past) ? undefined : 'is beyond the rank of its writer'
  }

  /** Whether a key has a role after all the entries in `known`. */
  holds(key, role, known = this.entries) {
    return this.#hasRight({ writer: key }, known, RANK[role], known)
  }

  /** The hashes of the revocations and undos that are in force after all the entries in `known`. */
  removals(known) {
    return this.#permissionChanges(known, ({ op }) => op === 'revoke' || op === 'undo')
      .filter((ruling) => this.#inForce(ruling, known))
      .map(({ hash }) => hash)
  }

  /** The entries that count, in log order. */
  get ordered() {
    return this.counting.toSorted(byOrder)
  }

  #counts(entry, known) {
    const act = this.#acts.get(entry.hash)
    const isRuling = act && act.op !== 'keys'
    const rank = !isRuling ? RANK.write : act.op === 'undo' || act.role === 'admin' ? RANK.owner : RANK.admin
    return this.#hasRight(entry, this.pastOf(entry.hash), rank, known)
  }

  #permissionChanges(known, test) {
    return [...this.#acts]
      .filter(([hash, act]) => known.has(hash) && test(act, this.entries.get(hash)))
      .map(([hash, act]) => ({ ...act, hash }))
  }

  #inForce({ hash }, known) {
    const undos = this.#permissionChanges(known, (act) => act.op === 'undo' && act.target === hash)
    return undos.length === 0 && this.#counts(this.entries.get(hash), known)
  }

  #hasRight({ writer, hash }, past, rank, known) {
    if (this.listed.get(writer) === 'owner') return true
    const isEnough = (id, role) => (id === writer || id === '*') && RANK[role] >= rank
    const grants = [
      ...[...this.listed]
        .filter(([id, role]) => isEnough(id, role) && role !== 'owner')
        .map(([id, role]) => ({ id, role })),
      ...this.#permissionChanges(past, (act) => act.op === 'grant' && isEnough(act.id, act.role)).filter((grant) =>
        this.#inForce(grant, known),
      ),
    ]
    return grants.some((grant) => {
      const aimsAtIt = (act, { writer: author }) =>
        act.op === 'revoke' &&
        (act.id === writer || act.id === grant.id) &&
        RANK[act.role] <= RANK[grant.role] &&
        (grant.role !== 'admin' || this.listed.get(author) === 'owner')
      return this.#permissionChanges(known, aimsAtIt).every(
        (revocation) =>
          !this.#inForce(revocation, known) ||
          this.pastOf(grant.hash)?.has(revocation.hash) ||
          revocation.keep.some((head) => head === hash || this.pastOf(head).has(hash)),
      )
    })
  }
}
