import { runMaybeAsync } from '../../base/async/maybe-async.js'
import { HASH_BYTES, type Hash } from '../../codec/cid.js'
import { keyToId } from '../../crypto/backend.js'
import { Cursor } from '../../log/cursor.js'
import { accountIn } from '../rules/rules.js'
import { StoredDocuments } from '../view/tables.js'
import type { Binding } from './engine.js'
import { takeId } from './input.js'

/** The account in a document's id where the rules bind it there, and otherwise the one that signed its first insert. */
export async function authorOf({ engine, collectionRuntime }: Binding, given: unknown): Promise<string | null> {
  const id = takeId('id', given, collectionRuntime.primaryKey)
  const idRow = await runMaybeAsync(
    engine.read((tables) => new StoredDocuments(tables, collectionRuntime.name).idRowOf(id)),
  )
  if (!idRow?.order) return null
  if (engine.rules?.hasAuthors(collectionRuntime.name)) return accountIn(id) ?? null
  const { log } = engine.replica
  const [meta] = await log.locate([idRow.order.slice(-HASH_BYTES) as Hash])
  const entry = meta && (await new Cursor(log).find(meta.position))?.entryAt(meta.position)
  const actor = entry && log.permissions.roster?.actorOf(entry.writer, meta.accessClock)
  return actor ? keyToId(actor.account) : null
}
