// Keeps PlaitDB 0.1.0 out of a directory, as that release kept a second peer out: by LevelDB's lock on the file `LOCK`,
// and within one process by a global set of paths. Opening LevelDB would change its files, so SQLite takes the lock.
// It locks a few bytes of the file and LevelDB the whole of it, so each excludes the other.
import { join } from 'node:path'
import { PlaitError, printable } from '../../base/errors.js'
import { tryLock } from '../directory/sharing/lock-file.js'

const registry = globalThis as { [key: symbol]: Set<string> | undefined }
const OPEN_PATHS = Symbol.for('plaitdb.openPaths')

export function inUse(directory: string): PlaitError {
  const problem = `${printable(directory)} is in use by a peer or relay of PlaitDB 0.1.0`
  return new PlaitError('LOCKED', `${problem}. Stop that one first, so that the directory can be upgraded`)
}

/** Returns the function that frees the lock. */
export function lockLevelDb(directory: string): () => void {
  registry[OPEN_PATHS] ??= new Set()
  const openPaths = registry[OPEN_PATHS]
  const lock = openPaths.has(directory) ? undefined : tryLock(join(directory, 'LOCK'))
  if (!lock) throw inUse(directory)
  openPaths.add(directory)
  return () => {
    openPaths.delete(directory)
    lock.close()
  }
}
