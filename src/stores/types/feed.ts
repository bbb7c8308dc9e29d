import { describe, PlaitError } from '../../base/errors.js'
import { checkString } from '../../base/options/arguments.js'
import { cidToHash, type Hash, hashToCid } from '../../codec/cid.js'
import { Store } from '../store.js'
import { SequenceView } from '../views/sequence-view.js'
import { EventStore } from './eventlog.js'
import { checkWriteOptions, defineIndex } from './orbitdb-compatibility.js'

/** An eventlog whose entries can be removed. They leave the list, and stay in the history. */
export class FeedStore<Value = unknown> extends EventStore<Value> {
  static override readonly optionNames: readonly string[] = []

  static {
    defineIndex(FeedStore, (store) =>
      Object.fromEntries(Array.from(store.iterator({ limit: -1 }), (entry) => [entry.hash, entry])),
    )
  }

  /** Removes an entry, and resolves to the hash of the entry that does so. Rejects if this feed never held it. */
  remove(hash: string): Promise<string>
  async remove(hash: string, options?: unknown): Promise<string> {
    checkWriteOptions(this, options)
    if (!this.view.locate(checkString('hash', hash))) {
      throw new PlaitError('NOT_FOUND', `This feed has no entry ${describe(hash)} to remove`)
    }
    return this.write('DEL', null, hashToCid(cidToHash(hash) as Hash))
  }

  /** The same as `remove`. */
  del(hash: string): Promise<string>
  async del(hash: string, options?: unknown): Promise<string> {
    checkWriteOptions(this, options)
    return this.remove(hash)
  }

  protected override createView(): SequenceView<Value> {
    return new SequenceView(this.id, true, Store.accountsOf(this))
  }
}
