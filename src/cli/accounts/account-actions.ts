// What the subcommands of `plaitdb account` do.

import { Account } from '../../accounts/index.js'
import { decodeLink } from '../../accounts/links.js'
import { accountManifest } from '../../accounts/logs/manifests.js'
import { describe, mistake } from '../../base/errors.js'
import { Identity } from '../../crypto/identity/identity.js'
import { parseAddress } from '../../log/format/address.js'
import { PeerLogs } from '../../peer/peer-logs.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import type { Flags, NetworkFlags } from '../flags.js'
import { idAmong, secretOrInput, shortId } from '../input.js'
import { findStore, hasStores, openStore, withPeer } from '../local-peer.js'
import { connectOnce, rememberPeers } from '../network.js'
import { answer, counted, note, printJsonArray, warn } from '../output.js'
import { SyncRun } from '../sync-run.js'
import { openAccount } from './lookup.js'
import { accountRoute, Relays } from './relays.js'
import {
  checkPeers,
  connectAny,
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
import { syncAccount } from './sync.js'

interface DeviceFlags extends NetworkFlags {
  deviceName?: string
}

export async function create(name: string, flags: DeviceFlags): Promise<void> {
  checkPeers(flags)
  await withPeer(flags, { creates: true, online: true }, async (peer) => {
    await openAccount(peer)
    // A relay that cannot be reached fails the command while there is nothing to undo.
    for (const url of flags.peer ?? []) await connectOnce(peer, url, flags).finally(() => peer.hangUp(url))
    const { account, phrase } = await Account.create(peer, { name, deviceName: flags.deviceName })
    await answer(flags, { id: account.id, name, phrase }, phrase)
    note('Write this recovery phrase down. It is stored nowhere, and whoever has it has the account.')
    if (flags.peer) await (await Relays.ofAccount(Account.localOf(account), flags, false)).deliver()
  })
}

export function show(flags: Flags): Promise<void> {
  return withAccount(flags, async (account) => {
    const { id, name, removed, peer } = account
    const [devices, workspaces, stores] = [await account.devices(), await account.workspaces(), await account.stores()]
    const counts = [
      counted(devices.length, 'device'),
      counted(workspaces.length, 'workspace'),
      counted(stores.length, 'adopted store'),
    ]
    const lines = [
      id,
      `${describe(name)}: ${counts.join(', ')}`,
      ...(removed ? ['This device was removed from it.'] : []),
    ]
    await answer(flags, { id, name, device: peer.identity.id, removed, devices, workspaces, stores }, ...lines)
  })
}

export function devices(flags: Flags): Promise<void> {
  return withAccount(flags, async (account) => {
    const own = account.peer.identity.id
    await printList(
      flags,
      await account.devices(),
      { ID: ({ id }) => (id === own ? `${shortId(id)} (this device)` : shortId(id)), NAME: ({ name }) => name },
      'The account has no devices. "plaitdb account recover" adds this one.',
    )
  })
}

export function invite(flags: LinkFlags): Promise<void> {
  return withAccount(flags, async (account, local) => {
    const relays = await Relays.ofAccount(local, flags, true)
    relays.checkReached()
    const link = await account.inviteDevice({ expiresIn: flags.expires, peers: relays.urls, timeout: flags.timeout })
    await relays.publish()
    await printLink(flags, link, { link })
    note('It adds one device, which can read all that you can. Run "plaitdb account join" with it there.')
  })
}

/** Prints the account that this device has entered, and fetches its stores. */
async function entered(account: Account, relays: readonly string[], flags: NetworkFlags): Promise<void> {
  const { id, name, peer } = account
  const local = Account.localOf(account)
  if (relays.length > 0) await rememberPeers(flags, local.log.manifest.cid, relays)
  await answer(flags, { id, name, device: peer.identity.id }, id)
  await openAccount(peer)
  await hangUpAll(peer)
  if (relays.length > 0) await syncAccount(new SyncRun(peer, flags), local, false)
}

export async function join(given: string, flags: DeviceFlags): Promise<void> {
  checkPeers(flags)
  const link = await secretOrInput(given, 'link')
  const relays = flags.peer ?? decodeLink(link, 'device').relays
  await withPeer(flags, { creates: true, online: true }, async (peer) => {
    await connectAny(peer, flags.peer ?? [], flags)
    await entered(await Account.join(peer, link, waitingAs(flags)), relays, flags)
  })
}

const waitingAs = ({ deviceName, timeout }: DeviceFlags): { deviceName?: string; timeout: number } => ({
  deviceName,
  timeout,
})

/** Without a relay, the account must be in the directory, as it is after a restore. */
async function knownRelays(peer: PlaitDB, flags: NetworkFlags): Promise<readonly string[]> {
  const account = await openAccount(peer)
  return account ? (await accountRoute(Account.localOf(account), flags)).urls : []
}

export async function recover(flags: DeviceFlags & PhraseFlags): Promise<void> {
  checkPeers(flags)
  const needsRelay = mistake('Give the relay that has the account with --peer, or restore a backup of it first')
  if (!flags.peer && !hasStores(flags.directory)) throw needsRelay
  const phrase = await neededPhraseIn(flags)
  const { cid } = accountManifest(await Identity.fromPhrase(phrase))
  const relays =
    flags.peer ??
    (await withPeer(flags, {}, async (peer) => {
      if (await new PeerLogs(peer).manifestOf(cid)) return knownRelays(peer, flags)
      throw needsRelay
    }))
  await withPeer(flags, { creates: true, online: relays.length > 0 }, async (peer) => {
    await connectAny(peer, relays, flags)
    await entered(await Account.recover(peer, phrase, waitingAs(flags)), relays, flags)
  })
}

export async function remove(given: string, flags: PhraseFlags & { withAdded?: boolean }): Promise<void> {
  const phrase = await phraseIn(flags)
  await withAccount(flags, async (account, local) => {
    const relays = await Relays.ofAccount(local, flags, true)
    const before = await account.devices()
    const id = idAmong(
      before.map((device) => device.id),
      given,
      'device',
    )
    const { stillOwns } = await account.removeDevice(id, { phrase, withAdded: flags.withAdded, timeout: flags.timeout })
    const synced = await relays.deliver()
    const left = new Set((await account.devices()).map((device) => device.id))
    const removed = before.map((device) => device.id).filter((each) => !left.has(each))
    for (const address of stillOwns)
      warn(`The device made ${describe(parseAddress(address).path)}, and stays its owner. Move its data to a new store`)
    await answer(
      flags,
      { removed, stillOwns, synced },
      ...removed.map((each) => `Removed ${labelAmong(before, each)}.`),
    )
  })
}

export function links(flags: Flags): Promise<void> {
  return withAccount(flags, async (account) => {
    const all = await account.devices()
    const ifNone = 'There are no links. "plaitdb account invite" makes one.'
    await printLinks(flags, await account.deviceLinks(), (id) => labelAmong(all, id), ifNone)
  })
}

export function cancel(given: string, flags: NetworkFlags): Promise<void> {
  return withAccount(flags, async (account, local) => {
    const relays = await Relays.ofAccount(local, flags, true)
    const id = idAmong(
      (await account.deviceLinks()).map((link) => link.id),
      given,
      'link',
    )
    await account.cancelDeviceLink(id, { timeout: flags.timeout })
    await answer(flags, { id, synced: await relays.deliver() }, `Cancelled the link ${shortId(id)}.`)
  })
}

export function adopt(names: string[], flags: Flags): Promise<void> {
  return withAccount(flags, async (account) => {
    const { peer } = account
    const stores = []
    for (const name of names) stores.push(await findStore(peer, name))
    for (const info of stores) {
      await account.adopt(await openStore(peer, info, flags))
      if (!flags.json) await answer(flags, undefined, info.address)
    }
    if (flags.json) await printJsonArray(stores.map(({ address, name, type }) => ({ address, name, type })))
    note('After "plaitdb sync" here, the same command fetches them on your other devices.')
  })
}

export function sync(flags: NetworkFlags): Promise<void> {
  return withAccount(flags, async ({ peer }, local) => {
    const run = new SyncRun(peer, flags)
    await syncAccount(run, local, false)
    await run.report(false)
  })
}
