import { PlaitError } from '../../base/errors.js'
import type { BlockStore } from '../storage.js'

/** A directory's block files, once new blocks go to an object store. Those that it has are still read and removed. */
export function formerBlocks(store: BlockStore): BlockStore & { isReadOnly: true } {
  return {
    isReadOnly: true,
    write: () => Promise.reject(new PlaitError('UNSUPPORTED', 'New blocks go to the object store')),
    read: (log, block, length) => store.read(log, block, length),
    drop: (log) => store.drop(log),
  }
}

export const ifWritable = (store: BlockStore | undefined): BlockStore | undefined =>
  store && 'isReadOnly' in store ? undefined : store
