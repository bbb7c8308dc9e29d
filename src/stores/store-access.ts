import { ANYONE } from '../access/access-list.js'
import { ROLES, type Role } from '../access/permissions.js'
import { invalidArgument } from '../base/arguments.js'
import { binaryToHex } from '../codec/bytes.js'
import type { Log } from '../log/log.js'

/** Who may do what in a store. */
export class StoreAccess {
  readonly #log: Log

  /** @internal */
  constructor(log: Log) {
    this.#log = log
  }

  /** The ids that may write, with `'*'` if anyone may. */
  get write(): string[] {
    return [...this.get('write')]
  }

  /** The ids that hold a role or a higher one. */
  get(role: Role): Set<string> {
    if (!ROLES.includes(role)) throw invalidArgument('role', `one of ${ROLES.join(', ')}`, role)
    return new Set(this.#log.permissions.holders(role).map((key) => (key === ANYONE ? key : binaryToHex(key))))
  }
}
