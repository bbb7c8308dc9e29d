import type { PublicKey } from '../crypto/backend.js'
import { type AccessList, ANYONE } from './access-list.js'

/** A rank in a store. Each can do what those after it can. */
export type Role = 'owner' | 'admin' | 'write'

export const ROLES: readonly Role[] = ['owner', 'admin', 'write']

/** Answers who may do what in one log. */
export class Permissions {
  readonly #list: AccessList
  readonly #writers: ReadonlySet<PublicKey>

  constructor(list: AccessList) {
    this.#list = list
    this.#writers = new Set([...list.owner, ...list.admin, ...list.write])
  }

  mayWrite(key: PublicKey): boolean {
    return this.#list.anyone || this.#writers.has(key)
  }

  /** Those who hold a role or a higher one. */
  holders(role: Role): (PublicKey | typeof ANYONE)[] {
    const keys = ROLES.slice(0, ROLES.indexOf(role) + 1).flatMap((rank) => this.#list[rank])
    return role === 'write' && this.#list.anyone ? [...keys, ANYONE] : keys
  }
}
