import { invalidArgument } from '../base/options/arguments.js'
import { Store } from '../stores/store.js'
import { Files } from './files.js'

export type { Files } from './files.js'
export type {
  FileInfo,
  FileRef,
  FileSource,
  FileStatus,
  GetOptions,
  OnProgress,
  PutOptions,
  StreamOptions,
  UnreferencedOptions,
  UploadedOptions,
} from './types.js'

const known = new WeakMap<object, Files>()

/** The files of a database or of any other store. */
export function filesOf(store: Pick<Store, 'address' | 'access'>): Files {
  if (!(store instanceof Store)) throw invalidArgument('store', 'a database or another store', store)
  const files = known.get(store) ?? new Files(store)
  known.set(store, files)
  return files
}
