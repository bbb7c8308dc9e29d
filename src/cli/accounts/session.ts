// What the commands of accounts and of workspaces have in common.

import { Account, type DeviceLink } from '../../accounts/index.js'
import type { LocalAccount } from '../../accounts/local/local-account.js'
import { describe, PlaitError } from '../../base/errors.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import { parseTarget } from '../../transport/target.js'
import type { Flags, NetworkFlags } from '../flags.js'
import { secretOrInput, shortId } from '../input.js'
import { hasStores, withPeer } from '../local-peer.js'
import { connectOnce } from '../network.js'
import { answer, note, printJsonArray, timeOf } from '../output.js'
import { printTable } from '../print-table.js'
import { openAccount } from './lookup.js'

export interface PhraseFlags extends NetworkFlags {
  phrase?: string
}

export interface LinkFlags extends NetworkFlags {
  expires: number
}

export function checkPeers({ peer }: Partial<NetworkFlags>): void {
  for (const url of peer ?? []) parseTarget(url)
}

/** A command that has `--timeout` uses the network. */
export async function withAccount<T>(
  flags: Flags,
  work: (account: Account, local: LocalAccount) => Promise<T>,
): Promise<T> {
  const cure = 'Make one with "plaitdb account create", or add this device to yours with "plaitdb account join"'
  const none = new PlaitError('NOT_FOUND', `There is no account in ${describe(flags.directory)}. ${cure}`)
  checkPeers(flags)
  if (!hasStores(flags.directory)) throw none
  return withPeer(flags, { online: 'timeout' in flags }, async (peer) => {
    const account = await openAccount(peer)
    if (!account) throw none
    return work(account, Account.localOf(account))
  })
}

/** An empty variable counts as none. */
export async function phraseIn({ phrase }: PhraseFlags): Promise<string | undefined> {
  return phrase ? secretOrInput(phrase, 'recovery phrase') : undefined
}

export const neededPhraseIn = ({ phrase }: PhraseFlags): Promise<string> =>
  secretOrInput(phrase || '-', 'recovery phrase')

/** Rejects unless one of them answers. */
export async function connectAny(peer: PlaitDB, urls: readonly string[], flags: NetworkFlags): Promise<void> {
  if (urls.length === 0) return
  await Promise.any(urls.map((url) => connectOnce(peer, url, flags))).catch(({ errors }) => Promise.reject(errors[0]))
}

export async function hangUpAll(peer: PlaitDB): Promise<void> {
  await Promise.all(peer.connections.map(({ url }) => peer.hangUp(url)))
}

export function printLink(flags: Flags, link: string, fields: object): Promise<unknown> {
  return answer(flags, { ...fields, expires: timeOf(Account.parseLink(link).expires.getTime()) }, link)
}

/** Prints a JSON array, or a table, or for people a note that there is nothing. */
export async function printList<Item>(
  flags: Flags,
  items: readonly Item[],
  columns: Record<string, (item: Item) => unknown>,
  ifNone: string,
): Promise<void> {
  if (flags.json) return printJsonArray(items)
  if (items.length === 0) return note(ifNone)
  const rows = items.map((item) => Object.values(columns).map((cellOf) => cellOf(item)))
  await printTable(Object.keys(columns), rows, false)
}

/** Device links or invites. `label` names whoever used one. */
export function printLinks(
  flags: Flags,
  links: readonly (DeviceLink & { role?: string })[],
  label: (id: string) => string,
  ifNone: string,
): Promise<void> {
  const listed = links.map((link) => ({ ...link, expires: timeOf(link.expires.getTime()) }))
  return printList(
    flags,
    listed,
    {
      ID: ({ id }) => shortId(id),
      ...(links.some(({ role }) => role) && { ROLE: ({ role }: { role?: string }) => role }),
      EXPIRES: ({ expires }) => expires.replace(/\.\d+/, ''),
      'USED BY': ({ usedBy, alsoUsedBy = [] }) => (usedBy ? [usedBy, ...alsoUsedBy].map(label).join(', ') : ''),
    },
    ifNone,
  )
}

/** An id with the name that its holder chose. */
export function labelAmong(holders: readonly { id: string; name: string }[], id: string): string {
  const name = holders.find((holder) => holder.id === id)?.name
  return name ? `${shortId(id)} ${describe(name)}` : shortId(id)
}
