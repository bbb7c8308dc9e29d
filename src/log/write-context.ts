import type { AccessOp } from '../access/ops.js'
import type { Permissions } from '../access/permissions.js'
import type { Binary } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import type { Signer } from '../crypto/backend.js'
import type { Batch } from './batch.js'
import type { Entry } from './format/entry.js'
import type { Dating } from './time/entry-clock.js'

/** The log as it stands at the moment of a local write. Each entry goes on top of all heads. */
export class WriteContext {
  readonly #batch: Batch
  readonly #nonce: Binary
  readonly #dating: Dating

  constructor(batch: Batch, nonce: Binary, dating: Dating) {
    this.#batch = batch
    this.#nonce = nonce
    this.#dating = dating
  }

  /** The permission changes so far, those of this write included. */
  get permissions(): Permissions {
    return this.#batch.permissions
  }

  write(payload: Uint8Array, signer: Signer): Entry {
    return this.#batch.write(payload, { signer, nonce: this.#nonce, dating: this.#dating })
  }

  /** `also` are further parents, which the write must have named in its `mentions`. */
  appendAccess(make: (parents: Hash[]) => AccessOp, signer: Signer, also: readonly Hash[] = []): Entry {
    return this.#batch.appendAccess(make, also, { signer, nonce: this.#nonce, dating: this.#dating })
  }
}
