// The problem: a relay is blind, so write rules cannot be part of an entry's validity. Every reader applies them
// instead, and must reach the same verdict whatever else it has. "The first to insert an id owns it" cannot work, since
// anyone can date an insert earlier.
//
// Invariants:
// 1. A verdict reads only the entry, and the account and role that its own past gives its writer.
// 2. Where it matters who inserted a document, its id ends in that account (`hasAuthors`), and no other may insert it.
// 3. Where the inserter may not update, the id also holds a digest of the document. Otherwise a second insert with an
//    earlier date would be an update.
// 4. An entry that breaks a rule changes nothing at all, so that a transaction stays whole.
import { backend } from '#crypto'
import type { Actor } from '../../access/permissions.js'
import { atLeast } from '../../access/roles.js'
import { rulesIn } from '../../access/roster/scope.js'
import { describe, PlaitError } from '../../base/errors.js'
import { binaryToHex } from '../../codec/bytes.js'
import { encodeValue } from '../../codec/value-encoder.js'
import { keyToId } from '../../crypto/backend.js'
import type { Manifest } from '../../log/format/manifest.js'
import type { Changeset, Definition } from '../merge/changeset.js'
import type { Document, Id } from '../merge/compare.js'
import { fieldsOf, type Op } from '../merge/ops.js'
import { ADMINS, AUTHOR, decodeRules, type Rights, WRITERS } from './rule-set.js'

const KEY = '_id'
const AUTHORED = /^(.*)@([0-9a-f]{64})$/s
const DIGEST_BYTES = 16
const DIGESTED = /^(.*)\.[0-9a-f]{32}$/s

/** The account that an id names. It is proven only in a collection that `hasAuthors`. */
export const accountIn = (id: Id): string | undefined => AUTHORED.exec(String(id))?.[2]

const bitsOf = ({ role }: Actor): number => (atLeast(role, 'admin') ? WRITERS | ADMINS : WRITERS)

function hasAuthors({ insert, update, delete: remove }: Rights): boolean {
  const insertsOnly = (held: number): boolean => (insert & held) !== 0 && (update & held) === 0
  return ((update | remove) & AUTHOR) !== 0 || insertsOnly(WRITERS) || insertsOnly(WRITERS | ADMINS)
}

function digestedId(collection: string, base: string, doc: Document, account: string): string {
  const content = encodeValue([collection, base, Object.entries(doc).filter(([field]) => field !== KEY)])
  return `${base}.${binaryToHex(backend.sha256(content).slice(0, DIGEST_BYTES))}@${account}`
}

function changesKey(op: Op, id: Id): boolean {
  if (op[0] === 'upgrade') return op[3].some((inner) => changesKey(inner, id))
  if (op[0] === 'insert' || op[0] === 'ensure' || op[0] === 'replace') return op[2][KEY] !== id
  return op[0] !== 'delete' && fieldsOf(op).includes(KEY)
}

function denied(action: string, collection: string, allowed: number): PlaitError {
  const who = [allowed & AUTHOR && 'its author', allowed & ADMINS && 'an admin'].filter(Boolean).join(' or ')
  return refusal(`${who ? `Only ${who}` : 'Nobody'} may ${action} ${describe(collection)}`)
}

const refusal = (message: string): PlaitError => new PlaitError('ACCESS_DENIED', `${message}, by the database's rules`)

/** The write rules of one database. */
export class Rules {
  readonly #rightsIn: (collection: string) => Rights

  private constructor(bytes: Uint8Array) {
    this.#rightsIn = decodeRules(bytes)
  }

  /** Gives nothing for a database that has none. */
  static of(manifest: Manifest): Rules | undefined {
    const bytes = rulesIn(manifest)
    return bytes.length > 0 ? new Rules(bytes) : undefined
  }

  hasAuthors(collection: string): boolean {
    return hasAuthors(this.#rightsIn(collection))
  }

  /** A generated id as this actor may insert it, before any digest. */
  ownId(collection: string, id: unknown, actor: Actor): unknown {
    const account = keyToId(actor.account)
    const isBare = (typeof id === 'string' || typeof id === 'number') && accountIn(id) !== account
    return isBare && this.hasAuthors(collection) ? `${id}@${account}` : id
  }

  /** The id under which this actor may insert a document, whose own is from `ownId`. */
  finalId(collection: string, doc: Document, actor: Actor): unknown {
    const [, base, account] = AUTHORED.exec(String(doc[KEY])) ?? []
    return account && this.#needsDigest(collection, actor) ? digestedId(collection, base, doc, account) : doc[KEY]
  }

  /** Throws `ACCESS_DENIED` if any part of an entry breaks a rule. */
  check({ drops, definitions, steps }: Changeset, actor: Actor | undefined): void {
    if (!actor) throw refusal('Only a member may write')
    const held = bitsOf(actor)
    for (const collection of drops) {
      const { drop, delete: remove } = this.#rightsIn(collection)
      const allowed = drop ?? remove & ~AUTHOR
      if (!(allowed & held)) throw denied('drop', collection, allowed)
    }
    const account = keyToId(actor.account)
    for (const [collection, ids, ops] of steps) {
      const rights = this.#rightsIn(collection)
      const isDropped = rights.drop !== null && drops.includes(collection)
      for (const id of ids) {
        const own = accountIn(id) === account ? held | AUTHOR : held
        for (const op of ops) {
          const action = op[0] === 'insert' || op[0] === 'ensure' ? 'insert' : op[0] === 'delete' ? op[0] : 'update'
          if (action === 'delete' && isDropped) continue
          if (!(rights[action] & own)) throw denied(`${action} a document of`, collection, rights[action])
          if (hasAuthors(rights)) this.#checkId(collection, id, op, actor)
        }
      }
    }
    for (const definition of definitions) this.#checkDefinition(definition, held)
  }

  #needsDigest(collection: string, actor: Actor): boolean {
    const rights = this.#rightsIn(collection)
    return hasAuthors(rights) && !(rights.update & (bitsOf(actor) | AUTHOR))
  }

  #checkId(collection: string, id: Id, op: Op, actor: Actor): void {
    const name = describe(collection)
    if (changesKey(op, id)) throw refusal(`The key of a document of ${name} is its ${KEY}, and never changes`)
    if (op[0] !== 'insert' && op[0] !== 'ensure') return
    const account = keyToId(actor.account)
    const [, base, named] = AUTHORED.exec(String(id)) ?? []
    if (named !== account)
      throw refusal(`Leave ${KEY} out, or end it in "@" and your account's id: an id in ${name} names its author`)
    if (
      this.#needsDigest(collection, actor) &&
      id !== digestedId(collection, DIGESTED.exec(base)?.[1] ?? '', op[2], account)
    )
      throw refusal(`Leave ${KEY} out, and let no plugin change the document: an id in ${name} holds a digest of it`)
  }

  /** A definition with an early date takes over the primary key, and one that encrypts a field does so for good. */
  #checkDefinition([collection, primaryKey, encrypted]: Definition, held: number): void {
    const rights = this.#rightsIn(collection)
    if (!((rights.insert | rights.update) & (held | AUTHOR))) throw denied('create', collection, rights.insert)
    if (!hasAuthors(rights)) return
    if ((primaryKey ?? KEY) !== KEY) throw refusal(`The primary key of ${describe(collection)} must be ${KEY}`)
    if (encrypted.length > 0 && !(held & ADMINS)) throw denied('declare encrypted fields in', collection, ADMINS)
  }
}
