// Write rules as an app gives them, and as a manifest holds them. Rules that mean the same have the same bytes, since
// those are part of the store's address.
import { describe, malformed, mistake } from '../../base/errors.js'
import { checkKnownOptions, invalidArgument } from '../../base/options/arguments.js'
import { NO_BYTES } from '../../codec/bytes.js'
import { decodeValue } from '../../codec/value-decoder.js'
import { encodeValue, isPlainObject } from '../../codec/value-encoder.js'

/** `'write'` is every member who may write, and `'author'` the account that inserted the document. */
export type Who = 'write' | 'author' | 'admin'

/** Who may do what in a collection. An empty list allows nobody. */
export interface CollectionRules {
  /** Stands for each of `insert`, `update` and `delete` that is not given. */
  write?: Who | readonly Who[]
  insert?: Who | readonly Who[]
  update?: Who | readonly Who[]
  delete?: Who | readonly Who[]
  /** Whoever is named here deletes all documents with the drop. By default a drop needs the right to delete each. */
  drop?: Who | readonly Who[]
}

/** The rules of each collection. Those under `'*'` apply wherever a collection has none of its own. */
export type WriteRules = Readonly<Record<string, CollectionRules>>

export const WRITERS = 1
export const AUTHOR = 2
export const ADMINS = 4
const BITS: Record<Who, number> = { write: WRITERS, author: AUTHOR, admin: ADMINS }
const ANY = '*'

/** Each right is a sum of the bits above. */
export interface Rights {
  readonly insert: number
  readonly update: number
  readonly delete: number
  readonly drop: number | null
}

const UNRULED: Rights = { insert: WRITERS, update: WRITERS, delete: WRITERS, drop: null }

type Row = [name: string, insert: number, update: number, remove: number, drop: number | null]

function bitsOf(name: string, given: unknown): number {
  const list: unknown[] = Array.isArray(given) ? given : [given]
  const bits = list.reduce<number>((all, who) => {
    if (typeof who === 'string' && Object.hasOwn(BITS, who)) return all | BITS[who as Who]
    throw invalidArgument(name, "'write', 'author', 'admin' or a list of those", who)
  }, 0)
  return bits & WRITERS ? WRITERS : bits
}

function rightsFrom(collection: string, given: unknown, fallback: Rights): Rights {
  const name = `rules[${describe(collection)}]`
  if (!isPlainObject(given)) throw invalidArgument(name, "an object such as { update: 'author' }", given)
  const rules = checkKnownOptions(name, given as CollectionRules, ['write', 'insert', 'update', 'delete', 'drop'])
  const rightTo = (action: 'insert' | 'update' | 'delete'): number => {
    const field = rules[action] === undefined ? 'write' : action
    return rules[field] === undefined ? fallback[action] : bitsOf(`${name}.${field}`, rules[field])
  }
  const drop = rules.drop === undefined ? fallback.drop : bitsOf(`${name}.drop`, rules.drop)
  if ((drop ?? 0) & AUTHOR) throw mistake(`${name}.drop cannot be 'author': only a document has one`)
  // Whoever inserts a document is its author.
  const insert = rightTo('insert') & AUTHOR ? WRITERS : rightTo('insert')
  return { insert, update: rightTo('update'), delete: rightTo('delete'), drop }
}

const rowOf = (name: string, rights: Rights): Row => [name, rights.insert, rights.update, rights.delete, rights.drop]

/** Gives no bytes for rules that restrict nothing. */
export function encodeRules(rules: unknown): Uint8Array {
  if (!isPlainObject(rules))
    throw invalidArgument('rules', "an object such as { comments: { update: 'author' } }", rules)
  const others = Object.hasOwn(rules, ANY) ? rightsFrom(ANY, rules[ANY], UNRULED) : UNRULED
  const rows = Object.keys(rules)
    .concat(Object.hasOwn(rules, ANY) ? [] : [ANY])
    .sort()
    .flatMap((name) => {
      const [rights, fallback] = name === ANY ? [others, UNRULED] : [rightsFrom(name, rules[name], others), others]
      return String(rowOf(name, rights)) === String(rowOf(name, fallback)) ? [] : [rowOf(name, rights)]
    })
  return rows.length > 0 ? encodeValue(rows) : NO_BYTES
}

const isBits = (value: unknown): boolean => Number.isInteger(value) && (value as number) >= 0 && (value as number) < 8

const isRow = (row: unknown): row is Row =>
  Array.isArray(row) &&
  row.length === 5 &&
  typeof row[0] === 'string' &&
  row.slice(1, 4).every(isBits) &&
  (row[4] === null || isBits(row[4]))

/** Gives the rights in each collection. Throws `MALFORMED`. */
export function decodeRules(bytes: Uint8Array): (collection: string) => Rights {
  const rows = decodeValue(bytes)
  if (!Array.isArray(rows) || !rows.every(isRow)) throw malformed("a database's write rules cannot be read")
  const byName = new Map(
    rows.map(([name, insert, update, remove, drop]) => [name, { insert, update, delete: remove, drop }]),
  )
  return (collection) => byName.get(collection) ?? byName.get(ANY) ?? UNRULED
}
