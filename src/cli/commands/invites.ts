import type { Command } from 'commander'
import type { GrantableRole } from '../../access/roles.js'
import { Condition } from '../../base/async/condition.js'
import { within } from '../../base/async/waiting.js'
import { describe, mistake, PlaitError } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import { systemRuntime } from '../../base/runtime.js'
import { parseAddress } from '../../log/format/address.js'
import { PlaitDB } from '../../peer/plaitdb.js'
import type { Store } from '../../stores/store.js'
import { addCommand, expiresFlag, type NetworkFlags, peerFlag, timeoutFlag } from '../flags.js'
import { secretOrInput } from '../input.js'
import { findStore, isScoped, loadType, openStore, withPeer } from '../local-peer.js'
import { connect, type ListenFlags, listen, listenFlag, noPeers, rememberPeers, syncFully } from '../network.js'
import { answer, note, timeOf } from '../output.js'
import { routeOf } from '../routes.js'
import { roleFlag } from './access.js'

interface InviteFlags extends ListenFlags {
  role: GrantableRole
  expires: number
  wait: boolean
}

/** Resolves to the id that this device grants a role next. It does so only in answer to an invite. */
async function nextGrant({ access }: Store, own: string): Promise<string> {
  const known = new Set(access.history().map(({ hash }) => hash))
  const granted = (): string | undefined =>
    access.history().find(({ hash, op, by }) => op === 'grant' && by === own && !known.has(hash))?.id
  const updated = new Condition()
  access.on('updated', () => updated.notify())
  await updated.until(() => granted() !== undefined)
  return granted() as string
}

/** A device that has joined directly needs this one until it has the whole store. */
function visitorsGone(peer: PlaitDB): Promise<void> {
  const left = new Condition()
  peer.events.on('disconnect', () => left.notify())
  return left.until(() => peer.connections.every(({ direction }) => direction !== 'incoming'))
}

function invite(name: string, flags: InviteFlags): Promise<void> {
  return withPeer(flags, { online: true }, async (peer) => {
    const store = await openStore(peer, await findStore(peer, name), flags)
    const { root, path } = store.address
    if (await isScoped(peer, store.id))
      throw mistake('A workspace decides who may use its stores. Use "plaitdb workspace invite"')
    const route = await routeOf(peer, root, flags)
    const { urls } = route
    if (urls.length === 0 && !flags.listen) throw noPeers(path, ', or --listen')
    const { role, expires, timeout } = flags
    if (urls.length > 0) {
      await Promise.any(urls.map((url) => connect(peer, url, flags, route))).catch(({ errors }) =>
        Promise.reject(errors[0]),
      )
      await syncFully(peer, store, flags)
      await route.remember()
    }
    const granted = nextGrant(store, peer.identity.id)
    const link = await store.invite({
      role,
      expiresIn: expires,
      peers: [...urls, ...(await listen(peer, store, flags))],
    })
    await answer(flags, { invite: link, role, expires: timeOf(PlaitDB.parseInvite(link).expires.getTime()) }, link)
    if (!flags.wait) return note('It lets one device in, while "plaitdb watch" runs here.')
    note('It lets one device in. Run "plaitdb join" with it there; this command waits for that.')
    if (!(await within(systemRuntime, expires, granted)))
      throw new PlaitError('INVITE_EXPIRED', 'The invite has expired unused')
    const gone = visitorsGone(peer)
    await (urls.length > 0 ? syncFully(peer, store, flags) : Promise.race([gone, syncFully(peer, store, flags)]))
    await within(systemRuntime, timeout, gone)
    note(`${await granted} has joined ${describe(path)}.`)
  })
}

async function join(given: string, flags: NetworkFlags): Promise<void> {
  const link = await secretOrInput(given, 'invite')
  const [, kind] = /plaitdb-(device|workspace)-\d/.exec(link) ?? []
  if (kind) throw mistake(`Use "plaitdb ${kind === 'device' ? 'account' : kind} join" for this link`)
  const { address, role, peers } = PlaitDB.parseInvite(link)
  await loadType(undefined)
  await withPeer(flags, { online: true, creates: true }, async (peer) => {
    const { timeout } = flags
    for (const url of flags.peer ?? []) void peer.connect(url, { timeout })
    const { type } = await peer.join(link, { timeout })
    await rememberPeers(flags, parseAddress(address).root, flags.peer ?? peers)
    await answer(flags, { address, type, role }, address)
  })
}

export function addInviteCommands(program: Command): void {
  addCommand(
    program,
    'invite <store>',
    'print an invite for another device, and wait until it joins',
    'invite notes',
    'invite notes --role read --listen 0.0.0.0:7421',
  )
    .addOption(peerFlag())
    .addOption(timeoutFlag())
    .addOption(listenFlag())
    .addOption(roleFlag('what the device may do').default('write'))
    .addOption(expiresFlag('invite', LOCAL.inviteLifeMs, '1d'))
    .option('--no-wait', 'only print it; "plaitdb watch" answers it later')
    .action(invite)
  addCommand(
    program,
    'join <invite>',
    'join a store by an invite, or by "-" for one on standard input',
    'join "$INVITE"',
  )
    .addOption(peerFlag('those in the invite'))
    .addOption(timeoutFlag())
    .action(join)
}
