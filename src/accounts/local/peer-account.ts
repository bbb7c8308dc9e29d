import { decodeScope } from '../../access/roster/scope.js'
import { Condition } from '../../base/async/condition.js'
import { KeyedMutex } from '../../base/async/keyed-mutex.js'
import { ignore } from '../../base/async/waiting.js'
import { invalidPeer } from '../../base/options/invalid-peer.js'
import type { CidText } from '../../codec/cid.js'
import type { Identity } from '../../crypto/identity/identity.js'
import type { Log } from '../../log/log.js'
import type { AccountHooks } from '../../peer/open-stores.js'
import { PlaitDB } from '../../peer/plaitdb.js'
import { addStoreType } from '../../peer/store-types.js'
import { Keyring } from '../../stores/encryption/keyring.js'
import type { Replica } from '../../stores/replica.js'
import { AccountLog } from '../logs/account-log.js'
import { StoreKeyring, WorkspaceKeyring } from '../logs/keyrings.js'
import { ACCOUNT_TYPE, WORKSPACE_TYPE } from '../logs/manifests.js'
import { WorkspaceLog } from '../logs/workspace-log.js'
import { Device } from './device.js'
import { LocalAccount } from './local-account.js'

/** Joins a peer's stores to its account, if it has one. */
export class PeerAccount implements AccountHooks {
  readonly device: Device
  current: LocalAccount | undefined
  /** Notified when `current` has become another account. */
  readonly changed = new Condition()
  readonly #mutex = new KeyedMutex<0>()

  private constructor(peer: PlaitDB) {
    this.device = new Device(peer)
  }

  static of(peer: unknown): PeerAccount {
    if (!(peer instanceof PlaitDB)) throw invalidPeer(peer)
    addStoreType(ACCOUNT_TYPE, AccountLog)
    addStoreType(WORKSPACE_TYPE, WorkspaceLog)
    peer.openStores.account ??= new PeerAccount(peer)
    return peer.openStores.account as PeerAccount
  }

  /** A peer has one account, so the calls that open or change it run one at a time. */
  inTurn<T>(work: () => Promise<T>): Promise<T> {
    return this.#mutex.run(0, work)
  }

  /** For the calls that give a device an account. Tabs share one identity, which must not get an account in each. */
  aloneOnDevice<T>(work: () => Promise<T>): Promise<T> {
    const { identity } = this.device
    return this.inTurn(async () => {
      let working: Promise<T> | undefined
      const start = (): Promise<T> => {
        working ??= work()
        return working
      }
      // A page that is denied locks, such as a sandboxed one, has no storage to share either.
      await globalThis.navigator?.locks?.request(`plaitdb account ${identity.id}`, start).catch(ignore)
      return start()
    })
  }

  /** Makes an account log the peer's, in place of any that this device was removed from. */
  async start(records: AccountLog, phrase?: Identity): Promise<LocalAccount> {
    if (this.current?.records !== records) {
      this.current?.stop()
      this.current = new LocalAccount(this.device, records)
      this.changed.notify()
    }
    const account = this.current
    if (this.device.stores.isClosed) account.stop()
    if (phrase) account.readAs(phrase)
    await account.upkeep.run()
    await Promise.all(Array.from(account.workspaces.values(), ({ upkeep }) => upkeep.idle()))
    return account
  }

  keyringFor(log: Log, identity: Identity): Keyring {
    const { runtime } = this.device
    const scope = decodeScope(log.manifest.scope)
    if (scope.kind === 'store')
      return new StoreKeyring(log, runtime, identity, scope.members, () => this.current?.homeOf(log.manifest))
    return new (scope.kind === 'workspace' ? WorkspaceKeyring : Keyring)(log, runtime, identity)
  }

  async opening(replica: Replica): Promise<void> {
    await this.current?.follow(replica)
  }

  isUsing(cid: CidText): boolean {
    return this.device.visits.isUsing(cid)
  }

  release(cid: CidText): Promise<void> | undefined {
    return this.device.visits.release(cid)
  }

  async close(replicas: readonly Replica[]): Promise<void> {
    this.current?.stop()
    const holdsKeys = ({ log }: Replica): boolean => log.manifest.type === WORKSPACE_TYPE
    const closing = replicas.filter((replica) => !holdsKeys(replica)).map((replica) => replica.close())
    await Promise.all([...closing, this.device.visits.close()]).finally(() =>
      Promise.all(replicas.filter(holdsKeys).map((replica) => replica.close())),
    )
  }
}
