import { describe, PlaitError } from '../../base/errors.js'
import { checkString, invalidArgument } from '../../base/options/arguments.js'
import { cidToHash, type Hash, hashToCid } from '../../codec/cid.js'
import type { EraseMember } from '../checkpoints/types.js'
import { Store } from '../store.js'
import { SequenceView } from '../views/sequence-view.js'
import { EventStore } from './eventlog.js'
import { defineErase } from './keyvalue.js'
import { checkWriteOptions, defineIndex } from './orbitdb-compatibility.js'

/** An eventlog whose entries can be removed. They leave the list, and stay in the history. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: its static block defines `erase`.
export class FeedStore<Value = unknown> extends EventStore<Value> {
  static override readonly optionNames: readonly string[] = []

  static {
    defineErase(FeedStore, (given) => {
      const hash = cidToHash(checkString('hash', given))
      if (hash) return hashToCid(hash)
      throw invalidArgument('hash', 'the hash of an entry', given)
    })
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

// biome-ignore lint/correctness/noUnusedVariables: it must have the parameters of the class.
export interface FeedStore<Value = unknown> {
  /** Removes items, and what they held, from every device and relay. Only an admin can. */
  erase: EraseMember<this, string>
}
