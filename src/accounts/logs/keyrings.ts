import type { WaitOptions } from '../../base/async/waiting.js'
import { describe, PlaitError } from '../../base/errors.js'
import type { Runtime } from '../../base/runtime.js'
import { NO_BYTES } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import type { PublicKey, Signer } from '../../crypto/backend.js'
import { deriveKey } from '../../crypto/encryption/key-derivation.js'
import type { Identity } from '../../crypto/identity/identity.js'
import type { Batch } from '../../log/batch.js'
import type { Log } from '../../log/log.js'
import { entriesIn } from '../../log/traversal.js'
import { type Key, Keyring } from '../../stores/encryption/keyring.js'
import type { Replica } from '../../stores/replica.js'

/** The keys in a workspace log: those of all members, and a keyring apart for each list that a store is limited to. */
export class WorkspaceKeyring extends Keyring {
  readonly #log: Log
  readonly #runtime: Runtime
  readonly #identities: Identity[]
  readonly #lists = new Map<string, { accounts: readonly PublicKey[]; keyring: Keyring }>()

  constructor(log: Log, runtime: Runtime, identity: Identity) {
    super(log, runtime, identity)
    this.#log = log
    this.#runtime = runtime
    this.#identities = [identity]
  }

  /** No accounts stand for all members. */
  of(accounts: readonly PublicKey[]): Keyring {
    if (accounts.length === 0) return this
    let list = this.#lists.get(accounts.join(''))
    if (!list) {
      const [own, ...others] = this.#identities
      list = { accounts, keyring: new Keyring(this.#log, this.#runtime, own, accounts) }
      for (const identity of others) list.keyring.add(identity)
      this.#lists.set(accounts.join(''), list)
    }
    return list.keyring
  }

  override add(identity: Identity): void {
    super.add(identity)
    this.#identities.push(identity)
    for (const { keyring } of this.#lists.values()) keyring.add(identity)
  }

  override share(batch: Batch, signer: Signer, joining?: PublicKey): boolean {
    const others = this.#listsOf(signer).map((keyring) => keyring.share(batch, signer))
    return super.share(batch, signer, joining) || others.includes(true)
  }

  override gap(signer: Signer): 'none' | 'mine' | 'others' {
    const gaps = [super.gap(signer), ...this.#listsOf(signer).map((keyring) => keyring.gap(signer))]
    return gaps.includes('mine') ? 'mine' : gaps.includes('others') ? 'others' : 'none'
  }

  #listsOf({ publicKey }: Signer): Keyring[] {
    const { access, permissions } = this.#log.state
    const account = permissions.roster?.actorOf(publicKey, permissions.accessClock)?.account
    const lists = access.flatMap(({ accessOp }) =>
      accessOp.op === 'keys' && accessOp.accounts ? [accessOp.accounts] : [],
    )
    return [
      ...new Set(
        lists.filter((accounts) => account && accounts.includes(account)).map((accounts) => this.of(accounts)),
      ),
    ]
  }
}

/** The workspace log, as one of its stores needs it. */
export interface KeyHome {
  readonly replica: Replica
  /** Resolves once a peer has this device's keys, and this device has those that the peer had. */
  keysSynced(options: WaitOptions | undefined, isComplete: boolean): Promise<void>
}

/** The keys of a workspace's store. Each is derived from one in the workspace log, and has that one's id. */
export class StoreKeyring extends Keyring {
  readonly #log: Log
  readonly #device: PublicKey
  readonly #accounts: readonly PublicKey[]
  /** Gives nothing while this device's account does not know the workspace. */
  readonly #findHome: () => KeyHome | undefined
  readonly #secrets = new Map<Hash, Uint8Array>()
  #found: Keyring | undefined
  #ready: Key | undefined

  constructor(
    log: Log,
    runtime: Runtime,
    identity: Identity,
    accounts: readonly PublicKey[],
    findHome: () => KeyHome | undefined,
  ) {
    super(log, runtime, identity)
    this.#log = log
    this.#device = identity.signer.publicKey
    this.#accounts = accounts
    this.#findHome = findHome
  }

  override get size(): number {
    return this.#source?.size ?? 0
  }

  override get usableIds(): readonly Hash[] {
    return this.#source?.usableIds ?? []
  }

  override secretOf(id: Hash): Uint8Array | undefined {
    let secret = this.#secrets.get(id)
    const shared = secret ? undefined : this.#source?.secretOf(id)
    if (shared) {
      secret = deriveKey(shared, 'store key', this.#log.manifest.id)
      this.#secrets.set(id, secret)
    }
    return secret
  }

  override beforeWrite(): Promise<void> | undefined {
    if (this.#ready && this.usableIds.includes(this.#ready.id)) return undefined
    const home = this.#findHome()
    return home && this.#log.permissions.holds(this.#device, 'write') ? this.#takeKey(home.replica) : undefined
  }

  override readonly synced = (options: WaitOptions | undefined, isComplete: boolean): Promise<void> | undefined =>
    this.#findHome()?.keysSynced(options, isComplete)

  override prepare(): Key {
    if (this.#ready) return this.#ready
    const name = describe(this.#log.manifest.name)
    throw new PlaitError(
      'ACCESS_DENIED',
      `This device has no key for ${name}. Its account must be in the store's workspace`,
    )
  }

  override share(): boolean {
    return false
  }

  override gap(): 'none' {
    return 'none'
  }

  get #source(): Keyring | undefined {
    this.#found ??= (this.#findHome()?.replica.membership.keyring as WorkspaceKeyring | undefined)?.of(this.#accounts)
    return this.#found
  }

  /**
   * The store's entries do not descend from the key's wrap. If that wrap became void, peers would never get it, and could
   * not read them. So this device first puts an entry of its own on top of the wrap.
   */
  async #takeKey({ log, membership }: Replica): Promise<void> {
    const source = this.#source as Keyring
    const build = (batch: Batch): Hash => {
      const signer = membership.signerFor('write', batch.permissions)
      const { id } = source.prepare(batch, signer)
      batch.write(NO_BYTES, signer)
      return id
    }
    const usable = source.usableIds.at(-1)
    const id =
      usable !== undefined && (await this.#hasBuiltOn(log, usable)) ? usable : await membership.writeAccess(build)
    this.#ready = { id, secret: this.secretOf(id) as Uint8Array }
  }

  async #hasBuiltOn(log: Log, id: Hash): Promise<boolean> {
    const wrap = this.#source?.wrapsOf(id).find(({ position }) => !log.state.isVoid(position))
    // A later entry by this key need not descend from the wrap, since a copy of the device may have written it.
    const above = new Set([wrap?.hash])
    for await (const { entry } of entriesIn(log, wrap ? [{ from: wrap.position, to: log.state.end }] : [])) {
      if (entry.parents.some((hash) => above.has(hash))) above.add(entry.hash)
      if (entry.writer === this.#device && above.has(entry.hash)) return true
    }
    return false
  }
}
