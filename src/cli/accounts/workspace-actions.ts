// What the subcommands of `plaitdb workspace` do.

import { text as textOfStream } from 'node:stream/consumers'
import type { GrantableRole } from '../../access/roles.js'
import { Workspace, type WriteRules } from '../../accounts/index.js'
import { decodeLink } from '../../accounts/links.js'
import type { LocalAccount } from '../../accounts/local/local-account.js'
import { manifestOwnedBy } from '../../accounts/logs/manifests.js'
import { describe, mistake, PlaitError } from '../../base/errors.js'
import type { Hash } from '../../codec/cid.js'
import { Identity } from '../../crypto/identity/identity.js'
import { encodeRules } from '../../database/rules/rule-set.js'
import { parseAddress } from '../../log/format/address.js'
import { withSource } from '../files.js'
import type { Flags, NetworkFlags } from '../flags.js'
import { idAmong, objectOf, secretOrInput, shortId } from '../input.js'
import { checkType, loadType } from '../local-peer.js'
import { connectOnce, noPeers, type Route, rememberPeers } from '../network.js'
import { answer, fullName, note, showProgress } from '../output.js'
import { SyncRun } from '../sync-run.js'
import { findWorkspace, idOf, openWorkspace } from './lookup.js'
import { accountRoute, Relays, workspaceRoute } from './relays.js'
import {
  hangUpAll,
  type LinkFlags,
  labelAmong,
  neededPhraseIn,
  type PhraseFlags,
  phraseIn,
  printLink,
  printLinks,
  printList,
  withAccount,
} from './session.js'
import { syncWorkspace } from './sync.js'

function reading(given: string, flags: Flags, work: (workspace: Workspace) => Promise<unknown>): Promise<void> {
  return withAccount(flags, async (account, local) => {
    await work(await openWorkspace(account, findWorkspace(local, given)))
  })
}

/** Catches up first, so that `work` decides on what the relays have. */
function changing(
  given: string,
  flags: NetworkFlags,
  work: (workspace: Workspace, relays: Relays) => Promise<unknown>,
): Promise<void> {
  return withAccount(flags, async (account, local) => {
    const found = findWorkspace(local, given)
    const relays = await Relays.ofWorkspace(local, found, flags)
    await work(await openWorkspace(account, found), relays)
  })
}

/** Only by id, since a member may take any name. */
async function memberIn(workspace: Workspace, given: string): Promise<{ id: string; label: string }> {
  const all = await workspace.members()
  const id = idAmong(
    all.map((member) => member.id),
    given,
    'member',
  )
  return { id, label: labelAmong(all, id) }
}

export function create(name: string, flags: NetworkFlags & { newPhrase?: boolean }): Promise<void> {
  return withAccount(flags, async (account, local) => {
    const twin = (await account.workspaces()).find((info) => info.name === name)
    if (twin)
      throw new PlaitError('ALREADY_EXISTS', `There is a workspace named ${describe(name)} already: ${twin.address}`)
    const phrase = flags.newPhrase ? await Identity.createPhrase() : undefined
    const { address } = await Workspace.create(account, name, { phrase })
    await answer(flags, { address, name, ...(phrase && { phrase }) }, address, ...(phrase ? [phrase] : []))
    if (phrase) note('Write this recovery phrase down. It is stored nowhere, and whoever has it owns the workspace.')
    const workspace = findWorkspace(local, address)
    if (flags.peer) await rememberPeers(flags, workspace.log.manifest.cid, flags.peer)
    await (await Relays.ofWorkspace(local, workspace, flags)).deliver()
  })
}

export function list(flags: Flags): Promise<void> {
  return withAccount(flags, (_, local) => {
    const all = Array.from(local.workspaces.values(), (workspace) => ({
      ...local.infoOf(workspace),
      id: idOf(workspace),
      role: workspace.role ?? null,
      removed: workspace.isRemoved,
    }))
    return printList(
      flags,
      all,
      {
        ID: ({ id }) => id,
        ROLE: ({ role, removed }) => role ?? (removed ? 'removed' : 'not synced'),
        NAME: ({ name }) => name,
      },
      'There are no workspaces. "plaitdb workspace create" makes one.',
    )
  })
}

export function members(given: string, flags: Flags): Promise<void> {
  return reading(given, flags, async (workspace) => {
    const own = workspace.account.id
    await printList(
      flags,
      await workspace.members(),
      {
        ID: ({ id }) => (id === own ? `${shortId(id)} (you)` : shortId(id)),
        ROLE: ({ role }) => role,
        NAME: ({ name }) => name,
      },
      'There are no members.',
    )
  })
}

export function invite(given: string, flags: LinkFlags & { role: GrantableRole }): Promise<void> {
  return changing(given, flags, async (workspace, relays) => {
    const { role, expires, timeout } = flags
    relays.checkReached()
    const link = await workspace.invite({ role, expiresIn: expires, peers: relays.urls, timeout })
    await relays.publish()
    await printLink(flags, link, { invite: link, role })
    note('It lets one account in, also while this device is offline. Run "plaitdb workspace join" with it there.')
  })
}

export function invites(given: string, flags: Flags): Promise<void> {
  return reading(given, flags, async (workspace) => {
    const all = await workspace.members()
    const ifNone = 'There are no invites. "plaitdb workspace invite" makes one.'
    await printLinks(flags, await workspace.invites(), (id) => labelAmong(all, id), ifNone)
  })
}

export function cancel(given: string, invite: string, flags: NetworkFlags): Promise<void> {
  return changing(given, flags, async (workspace, relays) => {
    const id = idAmong(
      (await workspace.invites()).map((each) => each.id),
      invite,
      'invite',
    )
    await workspace.cancelInvite(id, { timeout: flags.timeout })
    await answer(flags, { id, synced: await relays.deliver() }, `Cancelled the invite ${shortId(id)}.`)
  })
}

/** Connects to one of these relays for a workspace that is not on this device yet. */
async function reachFor(local: LocalAccount, log: Hash, urls: readonly string[], flags: NetworkFlags): Promise<void> {
  const route: Route = { urls, remember: async () => {}, dial: ({ url }) => void local.dialFor(log, url) }
  const connections = urls.map((url) => connectOnce(local.device.peer, url, flags, route))
  await Promise.any(connections).catch(({ errors }) => Promise.reject(errors[0]))
}

/** Prints the workspace that the account has entered, and fetches its stores. */
async function entered(
  { address, name, role, account }: Workspace,
  local: LocalAccount,
  relays: readonly string[],
  flags: NetworkFlags,
): Promise<void> {
  const workspace = findWorkspace(local, address)
  await rememberPeers(flags, parseAddress(address).root, relays)
  await answer(flags, { address, name, role }, address)
  await hangUpAll(account.peer)
  await syncWorkspace(new SyncRun(account.peer, flags), local, workspace, await workspaceRoute(local, workspace, flags))
}

export async function join(given: string, flags: NetworkFlags): Promise<void> {
  const text = await secretOrInput(given, 'invite')
  const link = decodeLink(text, 'workspace')
  await withAccount(flags, async (account, local) => {
    if (flags.peer) await reachFor(local, link.log, flags.peer, flags)
    const workspace = await Workspace.join(account, text, { timeout: flags.timeout })
    await entered(workspace, local, flags.peer ?? link.relays, flags)
  })
}

export async function recover(flags: PhraseFlags): Promise<void> {
  const phrase = await neededPhraseIn(flags)
  const { id } = manifestOwnedBy(await Identity.fromPhrase(phrase))
  await withAccount(flags, async (account, local) => {
    const known = local.workspaces.get(id)
    const { urls } = await (known ? workspaceRoute(local, known, flags) : accountRoute(local, flags))
    if (urls.length === 0) throw noPeers('workspace')
    await reachFor(local, id, urls, flags)
    await entered(await Workspace.recover(account, phrase, { timeout: flags.timeout }), local, urls, flags)
  })
}

export async function role(given: string, member: string, role: GrantableRole, flags: PhraseFlags): Promise<void> {
  const phrase = await phraseIn(flags)
  await changing(given, flags, async (workspace, relays) => {
    const { id, label } = await memberIn(workspace, member)
    await workspace.setRole(id, role, { phrase, timeout: flags.timeout })
    await answer(flags, { id, role, synced: await relays.deliver() }, `${label} now has the role ${role}.`)
  })
}

export async function remove(given: string, member: string, flags: PhraseFlags): Promise<void> {
  const phrase = await phraseIn(flags)
  await changing(given, flags, async (workspace, relays) => {
    const { id, label } = await memberIn(workspace, member)
    workspace.events.on('progress', ({ done, total }) => showProgress('Removing', done, total))
    await workspace.remove(id, { phrase, timeout: flags.timeout })
    await answer(flags, { id, synced: await relays.deliver() }, `Removed ${label}.`)
  })
}

export function stores(given: string, flags: Flags): Promise<void> {
  return reading(given, flags, async (workspace) => {
    const held = new Set((await workspace.account.peer.listStores()).map(({ address }) => address))
    await printList(
      flags,
      (await workspace.list()).map((store) => ({ ...store, local: held.has(store.address) })),
      {
        NAME: ({ name }) => name,
        TYPE: ({ type }) => type,
        WHERE: ({ local }) => (local ? 'here' : 'elsewhere'),
        ADDRESS: ({ address }) => address,
      },
      'There are no stores. "plaitdb workspace create-store" makes one.',
    )
  })
}

interface StoreFlags extends NetworkFlags {
  members?: string[]
  rules?: string
}

/** JSON, or a file that has it. */
async function rulesIn(given: string): Promise<WriteRules> {
  const text = /^\s*\{/.test(given) ? given : await withSource(given, ({ chunks }) => textOfStream(chunks()))
  const rules = objectOf(text, 'The rules') as WriteRules
  encodeRules(rules)
  return rules
}

export async function createStore(given: string, name: string, type: string, flags: StoreFlags): Promise<void> {
  await loadType(checkType(type))
  if (flags.rules !== undefined && type !== 'database') throw mistake('Only a database has --rules')
  const rules = flags.rules === undefined ? undefined : await rulesIn(flags.rules)
  await changing(given, flags, async (workspace, relays) => {
    const twin = (await workspace.list()).find((store) => store.name === name)
    const called = describe(fullName(workspace.name, name))
    if (twin) throw new PlaitError('ALREADY_EXISTS', `There is a store named ${called} already: ${twin.address}`)
    const chosen = flags.members && (await Promise.all(flags.members.map((id) => memberIn(workspace, id))))
    const options = { members: chosen?.map(({ id }) => id), rules, timeout: flags.timeout }
    const { id: address } = await workspace.store(name, type, options)
    await answer(flags, { address, name, type, synced: await relays.deliver() }, address)
  })
}

export function sync(given: string | undefined, flags: NetworkFlags): Promise<void> {
  return withAccount(flags, async ({ peer }, local) => {
    const run = new SyncRun(peer, flags)
    for (const workspace of given === undefined ? local.current : [findWorkspace(local, given)])
      await syncWorkspace(run, local, workspace, await workspaceRoute(local, workspace, flags))
    if (run.isEmpty) note('There are no workspaces. "plaitdb account sync" fetches those of your other devices.')
    await run.report(given !== undefined)
  })
}
