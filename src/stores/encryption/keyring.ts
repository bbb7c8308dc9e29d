import { isUsableKey, type KeyContext, type KeyEntry, missingWraps } from '../../access/keys/policy.js'
import { idOfKey, unwrap, wrap } from '../../access/keys/wrapping.js'
import type { WaitOptions } from '../../base/async/waiting.js'
import { malformed } from '../../base/errors.js'
import type { Runtime } from '../../base/runtime.js'
import { concatBytes, fromBinary } from '../../codec/bytes.js'
import { HASH_BYTES, type Hash, toHash } from '../../codec/cid.js'
import { KEY_BYTES, type PublicKey, type Signer } from '../../crypto/backend.js'
import { deriveKey, SEAL_BYTES, tagged } from '../../crypto/encryption/key-derivation.js'
import { exchangeKeyOf } from '../../crypto/encryption/key-exchange.js'
import { seal, unseal } from '../../crypto/encryption/symmetric.js'
import type { Identity } from '../../crypto/identity/identity.js'
import type { Batch } from '../../log/batch.js'
import { WHOLE } from '../../log/format/chunking.js'
import type { Log } from '../../log/log.js'
import type { LogState } from '../../log/state.js'

export interface Key {
  id: Hash
  secret: Uint8Array
}

/** The keys of one private store that this device can unwrap. It learns them from the log, and stores none. */
export class Keyring {
  readonly #log: Log
  readonly #runtime: Runtime
  readonly #identities: Identity[]
  readonly #accounts: readonly PublicKey[] | undefined
  readonly #secrets = new Map<Hash, Uint8Array>()
  /** The entries that wrap each key, with the keys in order of arrival. */
  readonly #wraps = new Map<Hash, KeyEntry[]>()
  /** How far into the log's access entries the two maps go. */
  #read: { state?: LogState; count: number } = { count: 0 }
  /** The key to write under, for as long as no access entry comes. */
  #ready: Key | undefined
  #usable: Hash[] | undefined

  /** With `accounts`, it holds the keys of a workspace's stores that are limited to those, and no others. */
  constructor(log: Log, runtime: Runtime, identity: Identity, accounts?: readonly PublicKey[]) {
    this.#accounts = accounts
    this.#log = log
    this.#runtime = runtime
    this.#identities = [identity]
  }

  /** How many keys this device has. It never falls. */
  get size(): number {
    this.#catchUp()
    return this.#secrets.size
  }

  /** For keys that lie in another log: gets one ready to write under. */
  beforeWrite?(): Promise<void> | undefined

  /** For keys that lie in another log: exchanges them with a peer. `isComplete` is false if entries wait for one. */
  synced?: (options: WaitOptions | undefined, isComplete: boolean) => Promise<void> | undefined

  has(id: Hash): boolean {
    return this.secretOf(id) !== undefined
  }

  secretOf(id: Hash): Uint8Array | undefined {
    this.#catchUp()
    return this.#secrets.get(id)
  }

  /** The ids of this device's keys, in order of arrival. */
  get ids(): Hash[] {
    this.#catchUp()
    return [...this.#secrets.keys()]
  }

  /** The ids of those of them that may be written under. */
  get usableIds(): readonly Hash[] {
    this.#catchUp()
    if (!this.#usable) {
      const now = this.#keyContext(this.#log)
      this.#usable = [...this.#held()].filter(([, wraps]) => isUsableKey(wraps, now)).map(([id]) => id)
    }
    return this.#usable
  }

  wrapsOf(id: Hash): readonly KeyEntry[] {
    this.#catchUp()
    return this.#wraps.get(id) ?? []
  }

  /** Also uses the keys that were wrapped to another identity. */
  add(identity: Identity): void {
    this.#identities.push(identity)
    this.#read = { count: 0 }
  }

  /** The operation inside sealed bytes, or the id of the key that this device lacks for them. */
  open(writer: PublicKey, sealed: Uint8Array): Uint8Array | Hash {
    if (sealed.length < HASH_BYTES + SEAL_BYTES) throw malformed('it is not encrypted')
    const id = toHash(sealed.subarray(0, HASH_BYTES))
    const secret = this.secretOf(id)
    if (!secret) return id
    const plain = unseal(secret, sealed.subarray(HASH_BYTES), this.#bound(writer))
    if (!plain) throw malformed('it does not decrypt')
    return plain
  }

  /** Encrypts a payload of the form `WHOLE`, after writing whatever key entries that takes. */
  seal(batch: Batch, signer: Signer, whole: Uint8Array): Uint8Array {
    return this.sealWith(this.prepare(batch, signer), signer, whole)
  }

  /** The same, under a key that `prepare` has given. */
  sealWith({ id, secret }: Key, signer: Signer, whole: Uint8Array): Uint8Array {
    const sealed = seal(this.#runtime, secret, whole.subarray(1), this.#bound(signer.publicKey))
    return concatBytes([Uint8Array.of(WHOLE), fromBinary(id), sealed])
  }

  sealSnapshot(plain: Uint8Array, head: Uint8Array): Uint8Array {
    return seal(this.#runtime, this.#snapshotKey, plain, head)
  }

  openSnapshot(sealed: Uint8Array, head: Uint8Array): Uint8Array | undefined {
    return unseal(this.#snapshotKey, sealed, head)
  }

  /**
   * Encrypts under a key of the caller's. It is here so that callers need not import the ciphers, which only a private
   * store loads.
   */
  sealUnder(key: Uint8Array, plain: Uint8Array, bound: Uint8Array): Uint8Array {
    return seal(this.#runtime, key, plain, bound)
  }

  openUnder(key: Uint8Array, sealed: Uint8Array, bound: Uint8Array): Uint8Array | undefined {
    return unseal(key, sealed, bound)
  }

  /** Gives nothing while this device has no usable key. */
  sealSignal(plain: Uint8Array): Uint8Array | undefined {
    const id = this.usableIds.at(-1)
    if (id === undefined) return undefined
    const bound = tagged('signal', this.#log.manifest.id)
    return concatBytes([fromBinary(id), seal(this.#runtime, this.secretOf(id) as Uint8Array, plain, bound)])
  }

  /** Accepts only a usable key, so that a revoked device, which still has the old keys, is not heard. */
  openSignal(sealed: Uint8Array): Uint8Array | undefined {
    const id = toHash(sealed.subarray(0, HASH_BYTES))
    if (!this.usableIds.includes(id)) return undefined
    return unseal(this.secretOf(id) as Uint8Array, sealed.subarray(HASH_BYTES), tagged('signal', this.#log.manifest.id))
  }

  /**
   * Gives the key to write under. First wraps this device's keys for any member who lacks them, and makes a new key if
   * none is usable.
   */
  prepare(batch: Batch, signer: Signer): Key {
    this.#catchUp()
    const isUnchanged = batch.permissions === this.#log.permissions
    if (this.#ready && isUnchanged) return this.#ready
    const hadAll = !this.share(batch, signer)
    const now = this.#keyContext(batch, signer)
    const [id] = [...this.#held()].findLast(([, wraps]) => isUsableKey(wraps, now)) ?? []
    if (id !== undefined) {
      const key = { id, secret: this.#secrets.get(id) as Uint8Array }
      if (hadAll && isUnchanged) this.#ready = key
      return key
    }
    const secret = this.#runtime.randomBytes(KEY_BYTES)
    this.#wrapFor(batch, signer, [secret], [...now.members].filter(exchangeKeyOf))
    return { id: idOfKey(secret), secret }
  }

  /**
   * Wraps keys for the members who lack them, and for `joining`, who is about to be granted. Tells whether it wrote.
   */
  share(batch: Batch, signer: Signer, joining?: PublicKey): boolean {
    this.#catchUp()
    const groups = this.#missingWraps(this.#keyContext(batch, signer, joining))
    for (const { ids, members } of groups) {
      const secrets = ids.map((id) => this.#secrets.get(id) as Uint8Array)
      this.#wrapFor(batch, signer, secrets, members)
    }
    return groups.length > 0
  }

  /**
   * Whether `share` would write anything. `mine` means that this signer made a missing key, or granted a member who
   * lacks one.
   */
  gap(signer: Signer): 'none' | 'mine' | 'others' {
    this.#catchUp()
    const groups = this.#missingWraps(this.#keyContext(this.#log, signer))
    if (groups.length === 0) return 'none'
    const isMine = ({ writer }: { writer: PublicKey }): boolean => writer === signer.publicKey
    const madeKey = groups.some(({ ids }) => ids.some((id) => isMine((this.#wraps.get(id) as KeyEntry[])[0])))
    const waiting = new Set(groups.flatMap(({ members }) => members))
    const granted = this.#log.permissions.permissionChanges.some(
      (change) => isMine(change) && change.accessOp.op === 'grant' && waiting.has(change.accessOp.subject),
    )
    return madeKey || granted ? 'mine' : 'others'
  }

  /**
   * Derived from every identity in use. If one were enough, a revoked identity, or one that was never a member, could
   * open a snapshot of what only another may read.
   */
  get #snapshotKey(): Uint8Array {
    const shares = this.#identities.map((identity) => identity.derive('snapshot', this.#log.manifest.id))
    return deriveKey(concatBytes(shares), 'snapshot')
  }

  #bound(writer: PublicKey): Uint8Array {
    return tagged('data', this.#log.manifest.id.concat(writer))
  }

  /**
   * The keys that may be passed on: those with a wrap that is neither unreachable nor quarantined. Peers may never get
   * the other wraps, so if a key that a revoked device made were wrapped again, they would take it for a new one.
   */
  #held(): Map<Hash, KeyEntry[]> {
    const travels = ({ position }: KeyEntry): boolean => this.#log.state.reachesPeers(position)
    return new Map([...this.#wraps].filter(([id, wraps]) => this.#secrets.has(id) && wraps.some(travels)))
  }

  /** Leaves out members whose id is nobody's key. That test is slow, so it is made only for those who lack something. */
  #missingWraps(context: KeyContext): ReturnType<typeof missingWraps> {
    return missingWraps(this.#held(), context)
      .map(({ ids, members }) => ({ ids, members: members.filter(exchangeKeyOf) }))
      .filter(({ members }) => members.length > 0)
  }

  #keyContext({ permissions }: Pick<Batch, 'permissions'>, signer?: Signer, joining?: PublicKey): KeyContext {
    const { state } = this.#log
    const readers =
      (this.#accounts && permissions.roster?.holders('read', this.#accounts)) ?? permissions.holders('read')
    const members = readers.filter((key) => state.mayReceiveKeys(key))
    return {
      permissions,
      members: new Set([...members, signer?.publicKey, joining].filter((key) => key !== undefined)),
      counts: ({ position }) => !state.isVoid(position) && !state.isQuarantined(position),
    }
  }

  #wrapFor(batch: Batch, signer: Signer, secrets: readonly Uint8Array[], members: readonly PublicKey[]): void {
    const origin = { log: this.#log.manifest.id, writer: signer.publicKey }
    for (const accessOp of wrap(this.#runtime, origin, secrets, members, this.#accounts))
      batch.appendAccess(() => accessOp, signer)
  }

  #catchUp(): void {
    const { state, manifest } = this.#log
    if (this.#read.state === state && this.#read.count === state.access.length) return
    if (this.#read.state !== state) this.#wraps.clear()
    for (const entry of state.access.slice(this.#read.state === state ? this.#read.count : 0)) {
      const { accessOp, writer } = entry
      if (accessOp.op !== 'keys' || accessOp.accounts?.join('') !== this.#accounts?.join('')) continue
      for (const id of accessOp.keys) {
        if (!this.#wraps.has(id)) this.#wraps.set(id, [])
        this.#wraps.get(id)?.push(entry as KeyEntry)
      }
      for (const identity of accessOp.keys.every((id) => this.#secrets.has(id)) ? [] : this.#identities) {
        for (const [id, secret] of unwrap({ log: manifest.id, writer }, accessOp, identity))
          this.#secrets.set(id, secret)
      }
    }
    this.#read = { state, count: state.access.length }
    this.#ready = undefined
    this.#usable = undefined
  }
}
