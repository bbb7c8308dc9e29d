// The problem: a store's type, members and rules are part of its address, so that nobody can change them. A name can
// therefore come to stand for two stores, made apart with other options, or by a member who wants its own to be taken.
// An app must never be given a store whose options differ from those that it asks for, nor a guess between two.
import { atLeast } from '../access/roles.js'
import { ACCOUNTS } from '../base/account-limits.js'
import { describe, PlaitError } from '../base/errors.js'
import { equalBytes, NO_BYTES } from '../codec/bytes.js'
import { keyToId, type PublicKey } from '../crypto/backend.js'
import { addressOf } from '../log/format/address.js'
import type { Manifest } from '../log/format/manifest.js'
import { classOfType } from '../peer/store-types.js'
import type { Deadline } from './local/deadline.js'
import { unlessForLater } from './local/deadline.js'
import type { LocalWorkspace } from './local/local-workspace.js'
import { rolesIn } from './local/members.js'
import { storeManifest } from './logs/manifests.js'
import type { Listing } from './logs/workspace-log.js'

/** What a call asks for. What it leaves unset may be anything in a store that exists. */
export interface Wanted {
  readonly name: string
  readonly type: string
  readonly members: readonly PublicKey[] | undefined
  readonly rules: Uint8Array | undefined
}

const listOf = (accounts: readonly PublicKey[]): PublicKey[] => [...new Set(accounts)].sort()

/** A list names the members besides the store's creator, who is this account, or an admin that ran the same code. */
function hasMembers(workspace: LocalWorkspace, { manifest, scope }: Listing, members: readonly PublicKey[]): boolean {
  const admins = workspace.records
    .records('STORE')
    .flatMap(({ value, actor }) =>
      value.manifest.id === manifest.id && actor && atLeast(actor.role, 'admin') ? [actor.account] : [],
    )
  return [workspace.account, ...admins].some(
    (creator) => listOf([...members, creator]).join('') === scope.members.join(''),
  )
}

async function choose(workspace: LocalWorkspace, named: readonly Listing[], wanted: Wanted): Promise<Manifest> {
  const { members, rules, type } = wanted
  const name = `The store ${describe(wanted.name)}`
  const readable = named.filter((listing) => workspace.mayRead(listing))
  if (readable.length === 0) throw new PlaitError('ACCESS_DENIED', `${name} is limited to other members`)
  const typed = readable.filter(({ manifest }) => manifest.type === type)
  if (typed.length === 0)
    throw new PlaitError(
      'TYPE_MISMATCH',
      `${name} is of type ${describe(readable[0].manifest.type)}, but was opened as ${describe(type)}`,
    )
  const ruled = typed.filter(({ scope }) => !rules || equalBytes(scope.rules, rules))
  const fitting = ruled.filter((listing) => !members || hasMembers(workspace, listing, members))
  if (fitting.length === 0) {
    const option = ruled.length === 0 ? 'rules' : 'members'
    const message = `${name} exists with other \`${option}\`, which never change. Open it by its name alone, or choose a new name`
    throw new PlaitError('ALREADY_EXISTS', message)
  }
  if (fitting.length === 1) return fitting[0].manifest
  const found = await Promise.all(fitting.map(({ manifest }) => workspace.device.stores.find(manifest.cid, {})))
  const held = found.filter((manifest) => manifest !== undefined)
  if (held.length === 1) return held[0]
  const addresses = fitting.map(({ manifest }) => describe(addressOf(manifest))).join(' and ')
  throw new PlaitError(
    'ALREADY_EXISTS',
    `${name} was made twice, with other options. Give those, or open ${addresses} by address`,
  )
}

async function create(workspace: LocalWorkspace, { name, type, members, rules }: Wanted): Promise<Manifest> {
  const { role, log, account } = workspace
  const accounts = members ? listOf([...members, account]) : []
  if (accounts.length > ACCOUNTS.membersPerStore)
    throw new PlaitError('TOO_LARGE', `A store can be limited to at most ${ACCOUNTS.membersPerStore} members`)
  const named = { name, type, typeVersion: classOfType(type).version }
  const manifest = storeManifest(log.manifest, named, { members: accounts, rules: rules ?? NO_BYTES })
  if (!role || !atLeast(role, 'write')) {
    const why = role ? 'a reader cannot make one' : 'this device was removed from it'
    throw new PlaitError('ACCESS_DENIED', `The workspace has no store named ${describe(name)}, and ${why}`)
  }
  const roles = rolesIn(log)
  const stranger = accounts.find((listed) => !roles.has(listed))
  if (stranger)
    throw new PlaitError('NOT_FOUND', `members names ${keyToId(stranger)}, which is no account of this workspace`)
  if (workspace.listings.size >= ACCOUNTS.storesPerWorkspace)
    throw new PlaitError('LIMIT_EXCEEDED', `A workspace can have ${ACCOUNTS.storesPerWorkspace} stores`)
  await workspace.records.record('STORE', null, manifest.bytes)
  return manifest
}

/** The store that a name stands for in a workspace. It is listed there if it is new. */
export async function resolveStore(workspace: LocalWorkspace, wanted: Wanted, deadline: Deadline): Promise<Manifest> {
  const named = (): Listing[] =>
    [...workspace.listings.values()].filter(({ manifest }) => manifest.name === wanted.name)
  await workspace.replica.readable()
  if (named().length === 0) await workspace.catchUp(deadline).catch(unlessForLater)
  return named().length > 0 ? choose(workspace, named(), wanted) : create(workspace, wanted)
}
