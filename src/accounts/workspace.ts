import type { GrantableRole, Role } from '../access/roles.js'
import { ACCOUNTS } from '../base/account-limits.js'
import type { WaitOptions } from '../base/async/waiting.js'
import type { Emitter } from '../base/emitter.js'
import { describe, mistake, PlaitError } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'
import { onDemand } from '../base/on-demand.js'
import { checkKnownOptions, checkOptions, invalidArgument, refuseOption } from '../base/options/arguments.js'
import { refuseMisspelling } from '../base/options/spelling.js'
import { refuseUnsupported } from '../base/options/unsupported.js'
import { cidToHash, type Hash } from '../codec/cid.js'
import { KEY_BYTES, keyToId, type PublicKey } from '../crypto/backend.js'
import { Identity } from '../crypto/identity/identity.js'
import type { Database, DatabaseOptions, Plugin } from '../database/database.js'
import { encodeRules, type WriteRules } from '../database/rules/rule-set.js'
import { type Address, addressOf, parseAddress } from '../log/format/address.js'
import { checkLabel } from '../log/format/manifest.js'
import type { StoreTypes } from '../peer/plaitdb.js'
import { checkStoreOptions, unsupportedStoreOptions } from '../peer/store-options.js'
import { addStoreType, classOfType, storeTypes } from '../peer/store-types.js'
import { checkRole } from '../stores/members/store-access.js'
import type { Store } from '../stores/store.js'
import { Account } from './account.js'
import { checkName, identityOf, linkTerms, parseHex, WAITING } from './arguments.js'
import { createWorkspace, joinWorkspace, recoverWorkspace } from './joining.js'
import { guestToCancel, listGuests } from './link-lists.js'
import { decodeLink, encodeLink } from './links.js'
import { type Deadline, deadlineOf, unlessForLater } from './local/deadline.js'
import type { LocalAccount } from './local/local-account.js'
import { type LocalWorkspace, listingOf } from './local/local-workspace.js'
import { closeGuests } from './local/log-upkeep.js'
import { changeRole, mayManage, removeMemberships, rolesIn } from './local/members.js'
import { ACCOUNT_TYPE, WORKSPACE_TYPE } from './logs/manifests.js'
import { copy, membershipsOf } from './roster/copying.js'
import { checkStands, type Issuer, signed } from './roster/issuing.js'
import { resolveStore } from './store-names.js'
import type { LinkOptions, Member, PhraseOptions, StoreListing, WorkspaceEvents, WorkspaceInvite } from './types.js'

/** @internal */
export const loadDatabase = onDemand('databases', () => import('./database-type.js'))

/** The options of `invite`. */
export interface WorkspaceInviteOptions extends LinkOptions {
  /** The default is `'write'`. */
  role?: GrantableRole
}

/** The options of `store`. Any others are those of the store's type, such as `indexBy`. */
export interface WorkspaceStoreOptions extends WaitOptions {
  /** Limits a new store to these accounts and its creator, for good. */
  members?: readonly string[]
  [ofType: string]: unknown
}

/** The options of `database`. */
export interface WorkspaceDatabaseOptions extends WorkspaceStoreOptions {
  /** Who may insert, update, delete and drop in each collection of a new database, for good. */
  rules?: WriteRules
  plugins?: readonly Plugin[]
  cacheBytes?: DatabaseOptions['cacheBytes']
  preload?: DatabaseOptions['preload']
  onBuildProgress?: DatabaseOptions['onBuildProgress']
}

/** The options of a store that a workspace decides. */
const DECIDED =
  'private password write accessController meta identity replicate directory localOnly create overwrite type'

const workspaces = new WeakMap<LocalWorkspace, Workspace>()

const parseAccount = (name: string, id: unknown): PublicKey =>
  parseHex(name, id, 'the id of an account, as in members()')

function memberOf(account: Account): LocalAccount {
  const local = Account.localOf(account)
  if (local.issuer) return local
  throw new PlaitError('ACCESS_DENIED', 'This device was removed from its account')
}

const waitingIn = (
  { device }: LocalAccount | LocalWorkspace,
  options: WaitOptions | undefined,
  ...more: string[]
): Deadline => deadlineOf(device.runtime, checkKnownOptions('options', options, [...more, ...WAITING]))

/** A set of members with roles, and of private stores that they share. */
export class Workspace {
  /** Names it on every device. */
  readonly address: string
  readonly account: Account
  readonly events: Emitter<WorkspaceEvents>
  readonly #local: LocalWorkspace

  private constructor(account: Account, local: LocalWorkspace) {
    this.#local = local
    this.account = account
    this.address = addressOf(local.log.manifest)
    this.events = local.events
  }

  /** Makes a workspace that the account owns. With a new `phrase`, that is its owner, and the account its first admin. */
  static async create(account: Account, name: string, options?: PhraseOptions): Promise<Workspace> {
    const local = memberOf(account)
    const [checked, deadline] = [checkName('name', name), waitingIn(local, options, 'phrase')]
    const owner = options?.phrase === undefined ? undefined : await Identity.fromPhrase(options.phrase)
    return Workspace.#of(account, await createWorkspace(local, checked, owner, deadline))
  }

  /** Opens one of the account's workspaces. A device that has never synced it waits for that. */
  static async open(account: Account, address: string | Address, options?: WaitOptions): Promise<Workspace> {
    const local = Account.localOf(account)
    const deadline = waitingIn(local, options)
    const id = cidToHash(parseAddress(address).root) as Hash
    await local.upkeep.idle()
    if (!local.workspaces.has(id)) await local.catchUp(deadline)
    const workspace = local.workspaces.get(id)
    if (!workspace) throw new PlaitError('NOT_FOUND', 'This account is not in that workspace. It needs an invite')
    if (!workspace.hasSynced && !workspace.isRemoved) await workspace.replica.synced(deadline())
    await workspace.upkeep.run()
    return Workspace.#of(account, workspace)
  }

  /** Redeems an invite, alone or inside a link. It needs only a relay. */
  static async join(account: Account, invite: string | URL, options?: WaitOptions): Promise<Workspace> {
    const local = memberOf(account)
    return Workspace.#of(
      account,
      await joinWorkspace(local, decodeLink(invite, 'workspace'), waitingIn(local, options)),
    )
  }

  /** Makes the account an admin of the workspace that has this phrase as its owner. */
  static async recover(
    account: Account,
    phrase: string | readonly string[],
    options?: WaitOptions,
  ): Promise<Workspace> {
    const local = memberOf(account)
    const deadline = waitingIn(local, options)
    return Workspace.#of(account, await recoverWorkspace(local, await Identity.fromPhrase(phrase), deadline))
  }

  static #of(account: Account, local: LocalWorkspace): Workspace {
    const workspace = workspaces.get(local) ?? new Workspace(account, local)
    workspaces.set(local, workspace)
    return workspace
  }

  get name(): string {
    return this.#local.name ?? ''
  }

  /** This account's role, or null once this device knows that it was removed. */
  get role(): Role | null {
    return this.#local.role ?? null
  }

  async rename(name: string): Promise<void> {
    this.#manager('write', 'rename the workspace')
    await this.#local.records.record('NAME', null, checkName('name', name))
  }

  /** Opens a database by name, creating it if need be. */
  database(name: string, options?: WorkspaceDatabaseOptions): Promise<Database> {
    return this.store<Database>(name, 'database', options)
  }

  /** Opens a store of any type by name, creating it if need be. */
  store<Type extends keyof StoreTypes>(
    name: string,
    type: Type,
    options?: WorkspaceStoreOptions,
  ): Promise<StoreTypes[Type]>
  store<S extends Store<never> | Store = Store>(name: string, type: string, options?: WorkspaceStoreOptions): Promise<S>
  async store(name: string, type: string, given?: WorkspaceStoreOptions): Promise<Store> {
    const local = this.#local
    const { stores, runtime } = local.device
    const { members, rules, ...rest } = checkOptions('options', given)
    refuseMisspelling('The options object', rest, ['members', 'rules', 'plugins'])
    for (const decided of DECIDED.split(' '))
      refuseOption(rest, decided, "A workspace's stores are private, and it decides who uses them")
    if (type === ACCOUNT_TYPE || type === WORKSPACE_TYPE) throw mistake(`The type ${describe(type)} is not for stores`)
    if (rules !== undefined && type !== 'database') throw mistake('Only a database has `rules`')
    if (members !== undefined && !Array.isArray(members))
      throw invalidArgument('members', 'an array of account ids', members)
    const options = checkStoreOptions(rest)
    const wanted = {
      name: checkLabel('The name of a store', name, FORMAT.nameBytes),
      type,
      members: members && Array.from(members, (id, at) => parseAccount(`members[${at}]`, id)),
      rules: rules === undefined ? undefined : encodeRules(rules),
    }
    if (type === 'database') addStoreType(type, (await loadDatabase()).Database)
    if (type === 'yjs' && !storeTypes.has(type))
      throw mistake("Import 'plaitdb/yjs' before opening a store of that type")
    refuseUnsupported(
      'A store',
      unsupportedStoreOptions(options, classOfType(type), local.log.manifest, stores.context.honoured),
    )
    local.replica.checkOpen()
    return stores.open(await resolveStore(local, wanted, deadlineOf(runtime, options)), options, 'either')
  }

  /** The stores that this account may read, oldest first, whether or not they are on this device. */
  async list(): Promise<StoreListing[]> {
    const local = await this.#read()
    return [...local.listings.values()].filter((listing) => local.mayRead(listing)).map(listingOf)
  }

  /** The owner, and then the others in the order in which this device heard of them. */
  async members(): Promise<Member[]> {
    const { log, records } = await this.#read()
    return Array.from(rolesIn(log), ([key, role]) => ({
      id: keyToId(key),
      name: records.find('PROFILE', keyToId(key)) ?? '',
      role,
    }))
  }

  /** Makes a link for one account to join with. Whoever holds it can read all that the workspace's members can. */
  async invite(options?: WorkspaceInviteOptions): Promise<string> {
    const local = this.#local
    const { device, log, records } = local
    const deadline = waitingIn(local, options, 'role', 'expiresIn', 'peers')
    const role = checkRole(options?.role ?? 'write')
    const terms = await linkTerms(device, log.manifest.id, options ?? {}, ACCOUNTS.inviteLifeMs)
    const issuer = this.#manager('write', 'invite')
    // Only the owner could close such an invite, so it is made only where the owner has devices.
    if (!mayManage(issuer, role))
      throw new PlaitError(
        'ACCESS_DENIED',
        "Only the owner's account can invite an admin. Invite a writer, and then use setRole with the owner's phrase",
      )
    if (rolesIn(log).size >= ACCOUNTS.membersPerWorkspace)
      throw new PlaitError('LIMIT_EXCEEDED', `A workspace can have ${ACCOUNTS.membersPerWorkspace} members`)
    const seed = device.runtime.randomBytes(KEY_BYTES)
    const link = encodeLink({ kind: 'workspace', log: log.manifest.id, seed, name: this.name, ...terms })
    const subject = Identity.fromSeed(seed).signer.publicKey
    const chain = await signed(device.runtime, issuer, { kind: 'invite', subject, role, expires: terms.expires })
    await copy(log, [chain])
    checkStands(log, chain)
    await records.shareKeys()
    await local.catchUp(deadline).catch(unlessForLater)
    return link
  }

  /** The invites that can still be used, and those that were. */
  async invites(): Promise<WorkspaceInvite[]> {
    const { log, device } = await this.#read()
    return listGuests(log, device.runtime.now()).map(([{ role }, { id, ...rest }]) => ({
      id,
      role: role as GrantableRole,
      ...rest,
    }))
  }

  /** Ends an unused invite. Its link reads nothing that is written afterwards. */
  async cancelInvite(id: string, options?: WaitOptions): Promise<void> {
    const local = this.#local
    const deadline = waitingIn(local, options)
    await local.catchUp(deadline).catch(unlessForLater)
    const issuer = this.#manager('write', 'cancel an invite')
    const guest = guestToCancel(issuer, id, 'invite', 'the owner')
    if (guest) await closeGuests(local.device, issuer, [guest], [local.log])
    await local.catchUp(deadline).catch(unlessForLater)
  }

  /** Changes a member's role. Making or unmaking an admin needs the owner's account, or the owner's `phrase`. */
  async setRole(id: string, role: GrantableRole, options?: PhraseOptions): Promise<void> {
    const checked = checkRole(role)
    await this.#change(id, checked, options, (issuer, account) => changeRole(this.#local, issuer, account, checked))
  }

  /**
   * Removes a member from the workspace and all of its stores. An admin needs the owner's account, or the owner's
   * `phrase`. Without a connection the removal goes on later, and `synced` waits for it.
   */
  async remove(id: string, options?: PhraseOptions): Promise<void> {
    await this.#change(id, 'read', options, (issuer, account) =>
      removeMemberships(this.#local, issuer, membershipsOf(issuer.log, account)),
    )
  }

  /** Resolves when a peer has the workspace and its open stores, and every removal has reached all of its stores. */
  async synced(options?: WaitOptions): Promise<void> {
    this.#local.replica.checkOpen()
    await this.#local.synced(waitingIn(this.#local, options))
  }

  async #read(): Promise<LocalWorkspace> {
    const local = this.#local
    local.replica.checkOpen()
    await local.replica.readable()
    return local
  }

  /** This device as an issuer, if it may manage a role. `action` completes "Only an admin can". */
  #manager(role: GrantableRole, action: string): Issuer {
    const { issuer, replica } = this.#local
    replica.checkOpen()
    if (!issuer) throw new PlaitError('ACCESS_DENIED', `This device was removed from ${describe(this.name)}`)
    if (mayManage(issuer, role)) return issuer
    const who = role === 'admin' ? "the owner, or an admin with the owner's recovery phrase," : 'an admin'
    throw new PlaitError('ACCESS_DENIED', `Only ${who} can ${action}`)
  }

  async #change(
    id: string,
    role: GrantableRole,
    options: PhraseOptions | undefined,
    change: (issuer: Issuer, account: PublicKey) => Promise<void>,
  ): Promise<void> {
    const local = this.#local
    const { log } = local
    const [account, deadline] = [parseAccount('id', id), waitingIn(local, options, 'phrase')]
    const [ownerKey] = log.manifest.access.owner
    const owner =
      options?.phrase === undefined ? undefined : await identityOf(options.phrase, ownerKey, "the workspace's owner")
    await local.catchUp(deadline).catch(unlessForLater)
    const held = rolesIn(log).get(account)
    const concernsAdmin = role === 'admin' || held === 'admin'
    const issuer: Issuer = owner
      ? { log, signer: owner.signer, credential: undefined }
      : this.#manager(
          concernsAdmin ? 'admin' : 'write',
          concernsAdmin ? 'make or remove an admin' : "change a workspace's members",
        )
    if (account === ownerKey)
      throw new PlaitError('ACCESS_DENIED', "A workspace's owner never changes, and cannot be removed")
    if (!held) throw new PlaitError('NOT_FOUND', 'No member of this workspace has that id')
    await change(issuer, account)
    await local.carryOut()
    await local.catchUp(deadline).catch(unlessForLater)
  }
}
