import { rosterOf } from '../access/roster/roster.js'
import { type Credential, isKind, outranks } from '../access/roster/tree.js'
import { ACCOUNTS } from '../base/account-limits.js'
import type { WaitOptions } from '../base/async/waiting.js'
import type { Emitter } from '../base/emitter.js'
import { describe, mistake, PlaitError } from '../base/errors.js'
import { checkFlag, checkKnownOptions, invalidArgument } from '../base/options/arguments.js'
import { KEY_BYTES, keyToId, type PublicKey } from '../crypto/backend.js'
import { Identity } from '../crypto/identity/identity.js'
import { addressOf } from '../log/format/address.js'
import type { PlaitDB } from '../peer/plaitdb.js'
import { Store } from '../stores/store.js'
import { checkName, identityOf, linkTerms, parseHex, WAITING } from './arguments.js'
import { createAccount, findAccount, joinAccount, recoverAccount } from './entering.js'
import { guestToCancel, listGuests } from './link-lists.js'
import { decodeLink, encodeLink } from './links.js'
import { type Deadline, deadlineOf, unlessForLater } from './local/deadline.js'
import type { LocalAccount } from './local/local-account.js'
import { closeGuests, lastOf } from './local/log-upkeep.js'
import { PeerAccount } from './local/peer-account.js'
import { copy } from './roster/copying.js'
import { checkStands, type Issuer, signed } from './roster/issuing.js'
import type {
  AccountEvents,
  DeviceInfo,
  DeviceLink,
  LinkInfo,
  LinkOptions,
  PhraseOptions,
  StoreListing,
  WorkspaceInfo,
} from './types.js'

/** The options of `Account.create`. */
export interface CreateAccountOptions {
  /** What other members see. */
  name?: string
  /** What the account's other devices see. */
  deviceName?: string
}

/** The options of `Account.join` and `Account.recover`. */
export interface NewDeviceOptions extends WaitOptions {
  /** What the account's other devices see. */
  deviceName?: string
  /** The same as `deviceName`. */
  name?: string
}

/** The options of `removeDevice`. */
export interface RemoveDeviceOptions extends PhraseOptions {
  /** Also removes the devices that it added, and those that they did, other than this one. */
  withAdded?: boolean
}

/** What a removal could not do. */
export interface RemovedDevice {
  /** The addresses of adopted stores that the device made. It stays their owner, since an owner cannot be revoked. */
  stillOwns: string[]
}

const accounts = new WeakMap<LocalAccount, Account>()

const optionalName = (what: string, name: unknown): string | undefined =>
  name === undefined ? name : checkName(what, name)

function readNewDevice({ device }: PeerAccount, options: NewDeviceOptions | undefined): [string | undefined, Deadline] {
  const { name, deviceName = name } = checkKnownOptions('options', options, ['deviceName', 'name', ...WAITING])
  if (name !== undefined && name !== deviceName)
    throw mistake("Give the device's name as `deviceName` or as `name`, not as both")
  return [optionalName('deviceName', deviceName), deadlineOf(device.runtime, options)]
}

/** A person: one id, any number of devices, and a recovery phrase. */
export class Account {
  /** The same on all of the account's devices. Workspaces and rules name people by it. */
  readonly id: string
  readonly peer: PlaitDB
  readonly events: Emitter<AccountEvents>
  readonly #local: LocalAccount

  private constructor(local: LocalAccount) {
    this.#local = local
    this.id = keyToId(local.key)
    this.peer = local.device.peer
    this.events = local.events
  }

  /** Makes an account with this peer as its first device. The phrase is stored nowhere: have the person write it down. */
  static async create(peer: PlaitDB, options?: CreateAccountOptions): Promise<{ account: Account; phrase: string }> {
    const own = PeerAccount.of(peer)
    const { name, deviceName } = checkKnownOptions('options', options, ['name', 'deviceName'])
    const names = [optionalName('name', name) ?? '', optionalName('deviceName', deviceName)] as const
    const [local, phrase] = await own.aloneOnDevice(() => createAccount(own, ...names))
    return { account: Account.#of(local), phrase }
  }

  /** This device's account, with its workspaces and their relays, or null if it has none. */
  static async open(peer: PlaitDB): Promise<Account | null> {
    const own = PeerAccount.of(peer)
    const local = await own.inTurn(() => findAccount(own))
    return local ? Account.#of(local) : null
  }

  /** Makes this peer a device of the account whose `inviteDevice` gave the link. It needs only a relay. */
  static async join(peer: PlaitDB, link: string | URL, options?: NewDeviceOptions): Promise<Account> {
    const own = PeerAccount.of(peer)
    const [name, deadline] = readNewDevice(own, options)
    const read = decodeLink(link, 'device')
    return Account.#of(await own.aloneOnDevice(() => joinAccount(own, read, name, deadline)))
  }

  /** Makes this peer a device of the account that a phrase belongs to, which it finds through the peer's connections. */
  static async recover(
    peer: PlaitDB,
    phrase: string | readonly string[],
    options?: NewDeviceOptions,
  ): Promise<Account> {
    const own = PeerAccount.of(peer)
    const [name, deadline] = readNewDevice(own, options)
    const owner = await Identity.fromPhrase(phrase)
    return Account.#of(await own.aloneOnDevice(() => recoverAccount(own, owner, name, deadline)))
  }

  /** What a link for a device or an invite to a workspace says, for showing before `join`. Throws if it is neither. */
  static parseLink(link: string | URL): LinkInfo {
    const { kind, name, expires, relays } = decodeLink(link)
    return { kind, name, expires: new Date(expires), peers: [...relays] }
  }

  /** @internal */
  static localOf(account: Account): LocalAccount {
    if (!(account instanceof Account)) throw invalidArgument('account', 'an Account', account)
    account.#local.records.replica.checkOpen()
    return account.#local
  }

  static #of(local: LocalAccount): Account {
    const account = accounts.get(local) ?? new Account(local)
    accounts.set(local, account)
    return account
  }

  get name(): string {
    return this.#local.records.find('NAME') ?? ''
  }

  /** Whether this device knows that it was removed from the account. */
  get removed(): boolean {
    return !this.#local.issuer
  }

  /** Changes the name that other members see. */
  async rename(name: string): Promise<void> {
    const checked = checkName('name', name)
    await this.#local.records.record('NAME', null, { name: checked })
    for (const { records, issuer } of this.#local.current) if (issuer) await records.record('PROFILE', null, checked)
  }

  /** Changes this device's name. */
  async renameDevice(name: string): Promise<void> {
    await this.#local.records.record('DEVICE', null, { name: checkName('name', name) })
  }

  /** In the order in which they were added. */
  async devices(): Promise<DeviceInfo[]> {
    const { records } = await this.#read()
    const ids = new Set(this.#devices.map(({ statement }) => keyToId(statement.subject)))
    return Array.from(ids, (id) => ({ id, name: records.find('DEVICE', id) ?? '' }))
  }

  /** The workspaces that the account has made or joined, and has not been removed from. */
  async workspaces(): Promise<WorkspaceInfo[]> {
    const local = await this.#read()
    return local.current.map((workspace) => local.infoOf(workspace))
  }

  /** Makes a link for one new device. Whoever holds it can read all that the account can. */
  async inviteDevice(options?: LinkOptions): Promise<string> {
    const local = this.#local
    const { device, log, records } = local
    const given = checkKnownOptions('options', options, ['expiresIn', 'peers', ...WAITING])
    const deadline = deadlineOf(device.runtime, given)
    const terms = await linkTerms(device, log.manifest.id, given, ACCOUNTS.deviceLinkLifeMs)
    const issuer = this.#issuer()
    if (this.#devices.length >= ACCOUNTS.devicesPerAccount)
      throw new PlaitError(
        'LIMIT_EXCEEDED',
        `An account can have ${ACCOUNTS.devicesPerAccount} devices. Remove one first`,
      )
    if (issuer.credential.depth + 2 > ACCOUNTS.chainLength)
      throw new PlaitError(
        'LIMIT_EXCEEDED',
        'Too many devices have added each other in a row. Add this one with the recovery phrase',
      )
    const seed = device.runtime.randomBytes(KEY_BYTES)
    const link = encodeLink({ kind: 'device', log: log.manifest.id, seed, name: this.name, ...terms })
    const subject = Identity.fromSeed(seed).signer.publicKey
    const chain = await signed(device.runtime, issuer, { kind: 'link', subject, expires: terms.expires })
    await copy(log, [chain])
    checkStands(log, chain)
    await records.shareKeys()
    await local.upkeep.run()
    await Promise.all(local.current.map(({ upkeep }) => upkeep.run()))
    await local.catchUp(deadline).catch(unlessForLater)
    return link
  }

  /** The links for new devices that can still be used, and those that were. */
  async deviceLinks(): Promise<DeviceLink[]> {
    const { log, device } = await this.#read()
    return listGuests(log, device.runtime.now()).map(([, link]) => link)
  }

  /** Ends an unused link. Only the device that made it can, or one that added that device. */
  async cancelDeviceLink(id: string, options?: WaitOptions): Promise<void> {
    const local = this.#local
    const deadline = deadlineOf(local.device.runtime, checkKnownOptions('options', options, WAITING))
    await local.catchUp(deadline).catch(unlessForLater)
    const issuer = this.#issuer()
    const guest = guestToCancel(issuer, id, 'link', 'the device that made it')
    if (guest) await closeGuests(local.device, issuer, [guest], [local.log])
    await local.catchUp(deadline).catch(unlessForLater)
  }

  /**
   * Removes a device from the account and from all of its stores. A device that this one added, directly or through
   * others, needs no phrase. Without a connection the removal goes on later, and `synced` waits for it.
   */
  async removeDevice(id: string, options?: RemoveDeviceOptions): Promise<RemovedDevice> {
    const local = this.#local
    const { device, log } = local
    const { phrase, withAdded } = checkKnownOptions('options', options, ['phrase', 'withAdded', ...WAITING])
    const key = parseHex<PublicKey>('id', id, 'the id of a device, as in account.devices()')
    const takesAdded = checkFlag('withAdded', withAdded, false)
    const deadline = deadlineOf(device.runtime, options)
    const owner = phrase === undefined ? undefined : await identityOf(phrase, local.key, 'this account')
    await local.catchUp(deadline).catch(unlessForLater)
    const own = this.#issuer()
    if (key === device.signer.publicKey) throw mistake('A device cannot remove itself. Do it from another device')
    const issuer: Issuer = owner ? { log, signer: owner.signer, credential: undefined } : own
    const devices = rosterOf(log).standing.filter((placed) => isKind(placed, 'device'))
    const named = devices.filter(({ statement }) => statement.subject === key)
    if (named.length === 0) throw new PlaitError('NOT_FOUND', 'The account has no device with this id')
    if (!named.every((held) => outranks(issuer.credential, held)))
      throw new PlaitError(
        'ACCESS_DENIED',
        'This device did not add that one, so removing it needs the recovery phrase',
      )
    const isAdded = (held: Credential): boolean =>
      takesAdded && held.statement.subject !== device.signer.publicKey && named.some((above) => outranks(above, held))
    const ended = [...named, ...this.#devices.filter(isAdded)]
    await local.remove(issuer, ended)
    await local.carryOut()
    await local.catchUp(deadline).catch(unlessForLater)
    const owned = [...local.adopted.all.values()].filter(({ manifest }) =>
      ended.some(({ statement }) => manifest.access.owner.includes(statement.subject)),
    )
    return { stillOwns: owned.map(({ manifest }) => addressOf(manifest)) }
  }

  /**
   * Lets all devices of the account use an open store that this device owns, as admins. Its address and data stay as
   * they are. Peers and relays of PlaitDB 0.1.0 can no longer sync it.
   */
  async adopt(store: Store<never> | Store): Promise<void> {
    const local = this.#local
    if (!(store instanceof Store)) throw invalidArgument('store', 'an open store', store)
    const replica = Store.replicaOf(store as Store, true)
    const { log, membership } = replica
    const name = describe(log.manifest.name)
    this.#issuer()
    if (replica.peer !== local.device.stores) throw mistake(`${name} is open on another peer than this account's`)
    if (log.manifest.scope) throw mistake(`${name} already belongs to an account or a workspace`)
    if (!local.adopted.all.has(log.manifest.id)) {
      const signer = membership.holder('owner')?.signer
      if (!signer)
        throw new PlaitError('ACCESS_DENIED', `Only the device that owns ${name} can bring it into an account`)
      const claim = { kind: 'member', subject: local.key, role: 'admin' } as const
      const certificate = lastOf(await signed(local.device.runtime, { log, signer, credential: undefined }, claim))
      await local.records.record('ADOPTED', null, { manifest: log.manifest.bytes, certificate: certificate.bytes })
    }
    await local.upkeep.run()
  }

  /** The stores that the account has adopted. Open one with `peer.open(address)`. */
  async stores(): Promise<StoreListing[]> {
    const { adopted } = await this.#read()
    return Array.from(adopted.all.values(), ({ manifest }) => ({
      name: manifest.name,
      type: manifest.type,
      address: addressOf(manifest),
    }))
  }

  /** Resolves when a peer has the account and its workspaces, and every removal has reached their stores. */
  async synced(options?: WaitOptions): Promise<void> {
    const local = Account.localOf(this)
    await local.synced(deadlineOf(local.device.runtime, checkKnownOptions('options', options, WAITING)))
  }

  get #devices(): Credential[] {
    return rosterOf(this.#local.log).live.filter((held) => isKind(held, 'device'))
  }

  async #read(): Promise<LocalAccount> {
    const local = Account.localOf(this)
    await local.records.replica.readable()
    await local.upkeep.idle()
    return local
  }

  #issuer(): Issuer & { credential: Credential } {
    const { issuer } = Account.localOf(this)
    if (issuer) return issuer
    throw new PlaitError('ACCESS_DENIED', 'This device was removed from its account')
  }
}
