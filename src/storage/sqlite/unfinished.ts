// The problem: deleted rows live on in free pages and in the write-ahead log. A salvage finds them there, and cannot tell
// them from rows that were written to the same slots later.
//
// So a drop or a rollback takes three phases, and the log stays `unfinished` until the last. After a kill at any point,
// the next process starts over.
// 1. The rows are deleted, in steps small enough for a full disk.
// 2. Free pages go back to the file system, and the write-ahead log is emptied.
// 3. Only then is the space free for another log, or the log that was rolled back open to writes.
import type { Catalog } from './catalog.js'
import type { SqliteHost } from './host.js'
import { LABEL, readLabel } from './log-rows.js'

/** Resolves to false if the log must stay unfinished: its `withRollback` is running, or another program is reading. */
export async function finish(host: SqliteHost, id: number, pace: () => Promise<void> | undefined): Promise<boolean> {
  const transact = <T>(mode: 'read' | 'write', work: (catalog: Catalog) => T): Promise<T> =>
    host.use((connection) => connection.transact(mode, work))
  const serialOf = ({ rows }: Catalog): number => readLabel(rows.get(id, LABEL)).serial
  const { serial, name } = await transact('read', (catalog) => ({
    serial: serialOf(catalog),
    name: catalog.byId(id)?.label.name,
  }))
  /** Another process may have finished it meanwhile, and the space may have a new log by now. */
  const stageOf = (catalog: Catalog): 'finished' | 'running' | 'due' => {
    if (!catalog.root.unfinished.includes(id) || serialOf(catalog) !== serial) return 'finished'
    const undo = catalog.byId(id)?.head.undo
    return undo && host.isRunning(undo.owner) ? 'running' : 'due'
  }
  const stage = await transact('read', stageOf)
  if (stage !== 'due') return stage === 'finished'
  // A snapshot may show what is about to be taken back.
  if (name !== undefined) await host.cache.del(name)

  while (await transact('write', (catalog) => stageOf(catalog) === 'due' && deleteSome(catalog, id))) await pace()
  if (!(await reclaim(host, pace))) return false
  await transact('write', (catalog) => stageOf(catalog) === 'due' && release(catalog, id))
  return true
}

/** Gives free pages back to the file system, and empties the write-ahead log. Resolves to false if another program is reading. */
export async function reclaim(host: SqliteHost, pace: () => Promise<void> | undefined): Promise<boolean> {
  while (await host.use((connection) => connection.shrink())) await pace()
  return host.use((connection) => {
    const isEmpty = connection.checkpoint()
    if (isEmpty) host.emptiedWal?.()
    return isEmpty
  })
}

/** Tells whether more is left. */
function deleteSome(catalog: Catalog, id: number): boolean {
  const stored = catalog.byId(id)
  const undo = stored?.head.undo
  if (!stored) return catalog.emptySome(id)
  if (!undo) return false
  if (undo.hasManifest || undo.end > 0) return stored.rollBackSome()
  catalog.drop(stored)
  return true
}

function release(catalog: Catalog, id: number): void {
  const stored = catalog.byId(id)
  if (stored) stored.endUndo()
  else catalog.free(id)
  catalog.setUnfinished(id, false)
}
