// Rules 8 to 12 of docs/membership.md, and "Write rules" in docs/format.md, with none of the product's code.
import { encode } from 'cborg'
import { hashOf, hex } from './format.js'
import { atLeast } from './membership.js'

const [WRITERS, AUTHOR, ADMINS] = [1, 2, 4]

export function digestOf(collection, base, doc) {
  const fields = Object.entries(doc).filter(([name]) => name !== '_id')
  return hex(hashOf(encode([collection, base, fields])).slice(0, 16))
}

const allows = (right, { isAdmin, isAuthor }) =>
  right === WRITERS || (isAuthor && (right & AUTHOR) > 0) || (isAdmin && (right & ADMINS) > 0)

function rightsIn(rules, collection) {
  const rowOf = (name) => rules.find(([named]) => named === name)
  const [, insert, update, remove, drop] = rowOf(collection) ?? rowOf('*') ?? ['*', WRITERS, WRITERS, WRITERS, null]
  const hasAuthors =
    [insert, update, remove].some((right) => right & AUTHOR) ||
    [false, true].some((isAdmin) => allows(insert, { isAdmin }) && !allows(update, { isAdmin }))
  return { insert, update, remove, drop, hasAuthors }
}

function changesId(id, [name, path, operand]) {
  if (['insert', 'ensure', 'replace'].includes(name)) return operand._id !== id
  return path[0] === '_id' || (name === 'rename' && operand[0] === '_id')
}

/** Whether the rules let an operation `[drops, definitions, steps]` through, if it is by this account in this role. */
export function letsThrough(rules, { account, role }, [drops, definitions, steps]) {
  const isAdmin = atLeast(role, 'admin')

  function mayDrop(collection) {
    const { drop, remove } = rightsIn(rules, collection)
    return allows(drop ?? remove, { isAdmin })
  }

  function mayDefine([collection, primaryKey, encrypted]) {
    const { insert, update, hasAuthors } = rightsIn(rules, collection)
    if (![insert, update].some((right) => allows(right, { isAdmin, isAuthor: true }))) return false
    return !hasAuthors || ((primaryKey ?? '_id') === '_id' && (isAdmin || encrypted.length === 0))
  }

  function mayApply(collection, id, op) {
    const { insert, update, remove, hasAuthors } = rightsIn(rules, collection)
    const [name, , doc] = op
    const writer = { isAdmin, isAuthor: String(id).endsWith(`@${hex(account)}`) }
    if (hasAuthors && changesId(id, op)) return false
    if (name === 'delete') return drops.includes(collection) || allows(remove, writer)
    if (name !== 'insert' && name !== 'ensure') return allows(update, writer)
    if (!allows(insert, writer)) return false
    if (!hasAuthors) return true
    if (!writer.isAuthor) return false
    const [, base, digest] = /^(.*)\.([0-9a-f]{32})@[0-9a-f]{64}$/.exec(id) ?? []
    return allows(update, writer) || (base !== undefined && digest === digestOf(collection, base, doc))
  }

  return (
    drops.every(mayDrop) &&
    definitions.every(mayDefine) &&
    steps.every(([collection, ids, ops]) => ids.every((id) => ops.every((op) => mayApply(collection, id, op))))
  )
}
