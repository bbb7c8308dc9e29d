import { type Command, Option } from 'commander'
import { ACCOUNTS } from '../../base/account-limits.js'
import { addCommand, addGroup, addPlainCommand, expiresFlag, peerFlag, phraseFlag, timeoutFlag } from '../flags.js'

/** Accounts take a while to load, so that waits until one of these commands runs. */
const actions = (): Promise<typeof import('../accounts/account-actions.js')> => import('../accounts/account-actions.js')

const deviceNameFlag = (): Option => new Option('--device-name <name>', 'what your other devices call this one')

export function addAccountCommands(program: Command): void {
  const group = addGroup(program, 'account', 'be one person on many devices', 'account create Ann')
  const local = (usage: string, description: string, ...examples: string[]): Command =>
    addPlainCommand(group, usage, description, ...examples.map((example) => `account ${example}`))
  const online = (usage: string, description: string, fallback: string, ...examples: string[]): Command =>
    local(usage, description, ...examples)
      .addOption(peerFlag(fallback))
      .addOption(timeoutFlag())
  const OWN = "the account's relays"

  online(
    'create <name>',
    'make an account with this device as its first, and print its recovery phrase',
    'none',
    'create Ann --device-name Laptop --peer "wss://relay.example.com?token=secret"',
  )
    .addOption(deviceNameFlag())
    .action(async (name, flags) => (await actions()).create(name, flags))
  local('show', "print the account's id and name", 'show').action(async (flags) => (await actions()).show(flags))
  local('devices', "list the account's devices", 'devices').action(async (flags) => (await actions()).devices(flags))
  online('invite', 'print a link that adds one device', OWN, 'invite --expires 10m')
    .addOption(expiresFlag('link', ACCOUNTS.deviceLinkLifeMs, '1d'))
    .action(async (flags) => (await actions()).invite(flags))
  local('links', 'list the links that are open, and those that were used', 'links').action(async (flags) =>
    (await actions()).links(flags),
  )
  online('cancel <id>', 'end a link that has not been used', OWN, 'cancel 5f3a9c1e').action(async (id, flags) =>
    (await actions()).cancel(id, flags),
  )
  online(
    'join <link>',
    'add this device by a link, or by "-" for one on standard input, and fetch the stores',
    'those in the link',
    'join - --device-name Phone < link.txt',
  )
    .addOption(deviceNameFlag())
    .action(async (link, flags) => (await actions()).join(link, flags))
  online(
    'recover',
    'add this device by the recovery phrase, and fetch the stores',
    'none, if a backup was restored here',
    'recover --peer "wss://relay.example.com?token=secret" < phrase.txt',
  )
    .addOption(phraseFlag('the recovery phrase (default: "-", which reads standard input)', 'PLAITDB_PHRASE'))
    .addOption(deviceNameFlag())
    .action(async (flags) => (await actions()).recover(flags))
  online(
    'remove <device>',
    'remove a device from the account and from all of its stores',
    OWN,
    'remove 5f3a9c1e',
    'remove 5f3a9c1e --phrase - < phrase.txt',
  )
    .addOption(phraseFlag('for a device that this one did not add; "-" reads standard input', 'PLAITDB_PHRASE'))
    .option('--with-added', 'also remove the devices that it added')
    .action(async (device, flags) => (await actions()).remove(device, flags))
  addCommand(
    group,
    'adopt <stores...>',
    "let all of the account's devices use stores that this one made; PlaitDB 0.1.0 can then not sync them",
    'account adopt notes shop',
  ).action(async (names, flags) => (await actions()).adopt(names, flags))
  online('sync', 'sync the account, its workspaces and all their stores', OWN, 'sync').action(async (flags) =>
    (await actions()).sync(flags),
  )
}
