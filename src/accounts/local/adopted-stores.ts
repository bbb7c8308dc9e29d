// The problem: an adopted store keeps its own keys, which are wrapped for each reader. A new device of the account would
// have none until some writer came online.
//
// So the store has one more reader, whose identity every device can derive from the current key of the account log. When
// a device is removed, that key is replaced. The old reader must then be revoked before the removal is copied in: the
// removal makes writers choose a new key, which must not go to a reader that the removed device can derive.
import { rosterOf } from '../../access/roster/roster.js'
import { isKind, type Removal } from '../../access/roster/tree.js'
import { hasCode } from '../../base/errors.js'
import type { Hash } from '../../codec/cid.js'
import { deriveKey } from '../../crypto/encryption/key-derivation.js'
import { Identity } from '../../crypto/identity/identity.js'
import type { Log } from '../../log/log.js'
import { Keyring } from '../../stores/encryption/keyring.js'
import { Membership } from '../../stores/members/membership.js'
import type { Replica } from '../../stores/replica.js'
import type { AccountLog, AdoptedRecord } from '../logs/account-log.js'
import { copy } from '../roster/copying.js'
import { endedBy, writeCutoff } from '../roster/issuing.js'
import { coverageKey, exchangeWithAccount, isCovered, removesDevice } from './account-statements.js'
import type { Device } from './device.js'

/** The stores of format 1 that an account has adopted. */
export class AdoptedStores {
  readonly #device: Device
  readonly #account: AccountLog
  readonly #request: () => void
  /** Those that are open, each with the keys of the account log whose readers its keyring has. */
  readonly #open = new Map<Replica, Set<Hash>>()
  readonly #readers = new Map<string, Identity>()

  constructor(device: Device, account: AccountLog, request: () => void) {
    this.#device = device
    this.#account = account
    this.#request = request
  }

  get all(): Map<Hash, AdoptedRecord> {
    return new Map(this.#account.records('ADOPTED').map(({ value }) => [value.manifest.id, value]))
  }

  /** The device removals whose cutoff some adopted store lacks. */
  get unfinished(): [AdoptedRecord, Removal[]][] {
    return [...this.all].flatMap(([id, record]) => {
      const removals = this.#removals.filter((removal) => !isCovered(this.#account, removal, id))
      return removals.length > 0 ? [[record, removals]] : []
    })
  }

  /** Brings the account's statements and keys into an open store, if it is adopted. */
  async follow(replica: Replica): Promise<void> {
    const { log, membership, materializer } = replica
    const record = this.all.get(log.manifest.id)
    if (!record) return
    const known = this.#open.get(replica) ?? new Set()
    if (!this.#open.has(replica)) log.observe({ onAccessChange: this.#request })
    this.#open.set(replica, known)
    for (const id of membership.keyring ? this.#account.keyring.ids : []) {
      if (!known.has(id)) membership.keyring?.add(this.#readerOf(id, log))
      known.add(id)
    }
    if (materializer.viewState) materializer.reached(0)
    await this.#update(record, membership)
  }

  async followAll(): Promise<void> {
    for (const replica of this.#open.keys()) if (replica.isClosed) this.#open.delete(replica)
    for (const { manifest } of this.all.values()) {
      const replica = this.#device.stores.replicaOf(manifest.cid)
      if (replica && !replica.isClosed)
        await this.follow(replica).catch((error) => replica.isClosed || Promise.reject(error))
    }
  }

  /** Writes the cutoffs of some removals in a store. Resolves to whether a peer has them. */
  async carryOut(record: AdoptedRecord, removals: readonly Removal[]): Promise<boolean> {
    const { signer, visits } = this.#device
    const cut = async (log: Log): Promise<void> => {
      const membership = this.#membershipIn(log)
      await this.#update(record, membership)
      for (const removal of removals) {
        await writeCutoff(log, removal.statement.id, signer)
        // A device may have had a grant of its own from before the adoption.
        for (const { statement } of endedBy(this.#account.replica.log, removal)) {
          const { subject } = statement
          if (!log.permissions.holds(subject, log.manifest.salt ? 'read' : 'write') || !log.permissions.names(subject))
            continue
          const unlessOutranked = (error: unknown): unknown => hasCode(error, 'ACCESS_DENIED') || Promise.reject(error)
          await membership.revoke(log.manifest.salt ? 'read' : 'write', subject, undefined).catch(unlessOutranked)
        }
      }
    }
    const isDone = await visits.visit(record.manifest, cut, record.manifest.access.owner.includes(signer.publicKey))
    for (const { statement } of isDone ? removals : [])
      await this.#account.record('COVERED', coverageKey(statement.id, record.manifest.id), null)
    return isDone
  }

  get #removals(): Removal[] {
    const { log } = this.#account.replica
    return rosterOf(log).standing.filter((placed) => removesDevice(log, placed))
  }

  #readerOf(keyId: Hash, { manifest }: Log): Identity {
    const name = `${keyId}${manifest.id}`
    const secret = this.#account.keyring.secretOf(keyId) as Uint8Array
    const reader = this.#readers.get(name) ?? Identity.fromSeed(deriveKey(secret, 'reader', manifest.id))
    this.#readers.set(name, reader)
    return reader
  }

  #membershipIn(log: Log): Membership {
    const { identity, runtime, stores } = this.#device
    const replica = stores.replicaOf(log.manifest.cid)
    if (replica?.log === log) return replica.membership
    const keyring = log.manifest.salt && new Keyring(log, runtime, identity)
    for (const id of keyring ? this.#account.keyring.ids : []) keyring?.add(this.#readerOf(id, log))
    return new Membership(log, identity, keyring, async (request) => (await log.append(request)).result)
  }

  async #update({ certificate }: AdoptedRecord, membership: Membership): Promise<void> {
    const { log } = membership
    const account = this.#account
    await copy(log, [[certificate]])
    const removals = rosterOf(account.replica.log).standing.filter((placed) => isKind(placed, 'device removal'))
    if (log.manifest.salt) {
      await exchangeWithAccount(account, log, removals)
      await this.#replaceReader(membership)
    }
    await exchangeWithAccount(account, log)
  }

  async #replaceReader(membership: Membership): Promise<void> {
    const { log } = membership
    const { keyring, replica } = this.#account
    const isMember = replica.membership.holder('write') && membership.holder('admin')
    // Without a key, this device has yet to sync the store, and cannot tell which readers it has.
    const isNew = !log.state.access.some(({ accessOp }) => accessOp.op === 'keys')
    if (!isMember || (isNew ? !membership.holder('owner') : !membership.keyring?.size)) return
    if (keyring.usableIds.length === 0)
      await replica.membership.writeAccess((batch) =>
        keyring.prepare(batch, replica.membership.signerFor('write', batch.permissions)),
      )
    const granted = keyring.ids.filter((id) => log.permissions.holds(this.#readerOf(id, log).signer.publicKey, 'read'))
    for (const id of granted.filter((held) => !keyring.usableIds.includes(held)))
      await membership.revoke('read', this.#readerOf(id, log).signer.publicKey, undefined)
    const current = keyring.usableIds.at(-1)
    if (current !== undefined && !granted.some((id) => keyring.usableIds.includes(id)))
      await membership.grant('read', this.#readerOf(current, log).signer.publicKey)
  }
}
