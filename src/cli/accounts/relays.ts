// The relays of an account and of its workspaces. A workspace's relay may be someone else's choice, so a connection to it
// carries only that workspace, its stores and the account log.

import type { LocalAccount } from '../../accounts/local/local-account.js'
import type { LocalWorkspace } from '../../accounts/local/local-workspace.js'
import { cidToHash, type Hash } from '../../codec/cid.js'
import { tryParseAddress } from '../../log/format/address.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import { dialFor } from '../../transport/scoped-dial.js'
import { parseTarget } from '../../transport/target.js'
import type { NetworkFlags } from '../flags.js'
import { connectOnce, noPeers, peersOf, plainRoute, type Route, rememberPeers, syncFully } from '../network.js'
import { explained, note, warn } from '../output.js'
import { hasAdopted, homeOf, localAccountIn, nameOf } from './lookup.js'

const firstOf = (...lists: (readonly string[])[]): readonly string[] => lists.find(({ length }) => length > 0) ?? []

/** A workspace's relays by the invites that the account has used, on any device. */
function invitedTo({ records }: LocalAccount, workspace: LocalWorkspace): string[] {
  const invites = records.records('WORKSPACE').map(({ value }) => value)
  const own = invites.filter(({ manifest }) => manifest.id === workspace.log.manifest.id)
  // Of two URLs of one relay, the later has the newer token.
  return [...new Map(own.flatMap(({ relays }) => relays).map((url) => [parseTarget(url).label, url])).values()]
}

/** Those that the command was last given, or else those of the link that added this device. */
async function ownRelays({ log, records, device }: LocalAccount, flags: NetworkFlags): Promise<readonly string[]> {
  return firstOf(await peersOf(flags, log.manifest.cid), records.find('LINKED', device.identity.id)?.relays ?? [])
}

async function relaysOf(
  local: LocalAccount,
  workspace: LocalWorkspace,
  flags: NetworkFlags,
): Promise<readonly string[]> {
  const given = await peersOf(flags, workspace.log.manifest.cid)
  return firstOf(given, invitedTo(local, workspace), await ownRelays(local, flags))
}

/** Only what was given is kept, so that a relay which the account hears of later still counts. */
const remembering = (flags: NetworkFlags, root: string) => async (): Promise<void> =>
  flags.peer && rememberPeers(flags, root, flags.peer)

const withoutPeers = (flags: NetworkFlags): NetworkFlags => ({ ...flags, peer: undefined })

export async function workspaceRoute(
  local: LocalAccount,
  workspace: LocalWorkspace,
  flags: NetworkFlags,
): Promise<Route> {
  const { id, cid } = workspace.log.manifest
  return {
    urls: await relaysOf(local, workspace, flags),
    workspace: nameOf(local, workspace),
    remember: remembering(flags, cid),
    dial: ({ url }) => void local.dialFor(id, url),
    async synced() {
      const { peer } = local.device
      await syncFully(peer, workspace.records, flags)
      await accountLogSynced(local, flags)
      await workspace.synced(() => ({ timeout: flags.timeout }))
    },
  }
}

async function accountLogSynced(local: LocalAccount, flags: NetworkFlags): Promise<void> {
  for (let end = -1; end !== local.log.state.end; ) {
    await syncFully(local.device.peer, local.records, flags)
    end = local.log.state.end
    await local.upkeep.run()
    await local.records.shareKeys()
  }
}

/** An account that has no relay of its own is wherever its workspaces are, or last were. */
export async function accountRoute(local: LocalAccount, flags: NetworkFlags): Promise<Route> {
  const { id, cid } = local.log.manifest
  const has = (log: Hash): boolean => log === id || local.adopted.all.has(log)
  const homes = local.current.length > 0 ? local.current : [...local.workspaces.values()]
  const ofWorkspaces = await Promise.all(homes.map((workspace) => relaysOf(local, workspace, flags)))
  return {
    urls: firstOf(await ownRelays(local, flags), [...new Set(ofWorkspaces.flat())]),
    remember: remembering(flags, cid),
    dial: (target) => void dialFor(local.device.peer.network, target, id, { has }),
    synced: () => accountLogSynced(local, flags),
  }
}

/** The route of a workspace while `--peer` is meant for the account. */
export async function routeWithin(local: LocalAccount, workspace: LocalWorkspace, flags: NetworkFlags): Promise<Route> {
  const route = await workspaceRoute(local, workspace, withoutPeers(flags))
  const own = firstOf(await peersOf(withoutPeers(flags), workspace.log.manifest.cid), invitedTo(local, workspace))
  return { ...route, urls: firstOf(own, flags.peer ?? [], route.urls) }
}

const dialOnly =
  (peer: PlaitDB, roots: readonly string[]): Route['dial'] =>
  (target) => {
    const logs = roots.flatMap((root) => cidToHash(root) ?? [])
    dialFor(peer.network, target, logs[0], new Set(logs))
  }

/** An adopted store keeps its own peers, and also goes where the account's other devices look for it. */
async function adoptedRoute(local: LocalAccount, own: Route, flags: NetworkFlags): Promise<Route> {
  const account = await accountRoute(local, withoutPeers(flags))
  const labels = account.urls.map((url) => parseTarget(url).label)
  const others = own.urls.filter((url) => !labels.includes(parseTarget(url).label))
  return {
    urls: flags.peer ?? [...others, ...account.urls],
    remember: own.remember,
    dial: account.dial,
    // A peer of the store's own need not have the account log.
    async synced() {
      if (local.device.peer.connections.some(({ url }) => labels.includes(url))) await account.synced?.()
    },
  }
}

export async function storeRoute(peer: PlaitDB, root: string, flags: NetworkFlags): Promise<Route> {
  const local = await localAccountIn(peer)
  const workspace = local && (await homeOf(local, root))
  if (workspace) return workspaceRoute(local, workspace, flags)
  const plain = await plainRoute(flags, root)
  if (!local) return plain
  if (local.log.manifest.cid === root) return accountRoute(local, flags)
  return hasAdopted(local, root) ? adoptedRoute(local, plain, flags) : { ...plain, dial: dialOnly(peer, [root]) }
}

/** Gives nothing if there is no account, whose logs a connection might carry. */
export async function routeOfOnly(
  peer: PlaitDB,
  addresses: readonly string[],
  flags: NetworkFlags,
): Promise<Route | undefined> {
  if (!(await localAccountIn(peer))) return undefined
  const roots = addresses.flatMap((address) => tryParseAddress(address)?.root ?? [])
  return { urls: flags.peer ?? [], remember: async () => {}, dial: dialOnly(peer, roots) }
}

/** The connections that a command makes for a change to an account or a workspace. */
export class Relays {
  /** Those of the account or the workspace itself, which a link names. */
  readonly urls: readonly string[]
  readonly #name: string
  readonly #reached: readonly Route[]
  /** Why some route was not reached. */
  readonly #problems: readonly unknown[]
  readonly #isOwnReached: boolean
  readonly #finish: (() => Promise<void>) | undefined

  private constructor(
    name: string,
    routes: readonly Route[],
    problems: readonly unknown[],
    finish?: () => Promise<void>,
  ) {
    this.urls = routes[0].urls
    this.#name = name
    this.#reached = routes.filter(({ urls }, at) => urls.length > 0 && !problems[at])
    this.#problems = problems.filter(Boolean)
    this.#isOwnReached = this.#reached.includes(routes[0])
    this.#finish = finish
  }

  static async ofWorkspace(local: LocalAccount, workspace: LocalWorkspace, flags: NetworkFlags): Promise<Relays> {
    const route = await workspaceRoute(local, workspace, flags)
    return new Relays(nameOf(local, workspace), [route], [await reach(local.device.peer, route, flags)])
  }

  /** With `isWhole` also those of its workspaces, which a change of its devices must reach. */
  static async ofAccount(local: LocalAccount, flags: NetworkFlags, isWhole: boolean): Promise<Relays> {
    const { peer } = local.device
    const routes = [await accountRoute(local, flags)]
    const problems = [await reach(peer, routes[0], flags)]
    if (!isWhole) return new Relays('account', routes, problems)
    // Only now is it known which workspaces the account's other devices have joined.
    for (const workspace of local.current) routes.push(await routeWithin(local, workspace, flags))
    problems.push(...(await Promise.all(routes.slice(1).map((route) => reach(peer, route, flags)))))
    const isAll = routes.every(({ urls }, at) => urls.length > 0 && !problems[at])
    const finish = (): Promise<void> => local.synced(() => ({ timeout: flags.timeout }))
    return new Relays('account', routes, problems, isAll ? finish : undefined)
  }

  /** For a link, which is of no use unless a relay has it. */
  checkReached(): void {
    if (!this.#isOwnReached) throw this.urls.length === 0 ? noPeers(this.#name) : this.#problems[0]
  }

  /** Rejects unless the relay of a link has it. */
  async publish(): Promise<void> {
    await this.#reached[0].synced?.()
    await this.deliver()
  }

  /** Resolves to whether the relays have a change that is stored here. If not, it says so. */
  async deliver(): Promise<boolean> {
    const problems = [...this.#problems]
    for (const { synced } of [...this.#reached, { synced: this.#finish }])
      await synced?.().catch((error: unknown) => problems.push(error))
    for (const problem of new Set(problems.map(explained))) warn(problem)
    const isDelivered = problems.length === 0 && this.#isOwnReached
    if (!isDelivered) note('The change is stored on this device. Others learn of it when you run "plaitdb sync".')
    return isDelivered
  }
}

/** Connects and catches up. Resolves to the error if no URL answers. */
async function reach(peer: PlaitDB, route: Route, flags: NetworkFlags): Promise<unknown> {
  const tryUrl = (url: string): Promise<unknown> =>
    connectOnce(peer, url, flags, route).catch(async (error: unknown) => {
      await peer.hangUp(url)
      return error
    })
  const errors = await Promise.all(route.urls.map(tryUrl))
  if (errors.every(Boolean)) return errors[0]
  for (const error of errors.filter(Boolean)) warn(error)
  return (route.synced?.() ?? Promise.resolve()).then(route.remember).catch((error: unknown) => error)
}
