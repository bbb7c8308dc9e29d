import { Argument, type Command, type Option } from 'commander'
import { ACCOUNTS } from '../../base/account-limits.js'
import { addGroup, addPlainCommand, commaSeparated, expiresFlag, peerFlag, phraseFlag, timeoutFlag } from '../flags.js'
import { GRANTABLE, roleFlag } from './access.js'

/** Accounts take a while to load, so that waits until one of these commands runs. */
const actions = (): Promise<typeof import('../accounts/workspace-actions.js')> =>
  import('../accounts/workspace-actions.js')

const PHRASE = 'PLAITDB_WORKSPACE_PHRASE'

const ownerPhraseFlag = (): Option =>
  phraseFlag('the owner\'s recovery phrase, to make or unmake an admin; "-" reads standard input', PHRASE)

export function addWorkspaceCommands(program: Command): void {
  const group = addGroup(program, 'workspace', 'share private stores with other accounts', 'workspace create Acme')
  const local = (usage: string, description: string, ...examples: string[]): Command =>
    addPlainCommand(group, usage, description, ...examples.map((example) => `workspace ${example}`))
  const online = (usage: string, description: string, fallback: string, ...examples: string[]): Command =>
    local(usage, description, ...examples)
      .addOption(peerFlag(fallback))
      .addOption(timeoutFlag())
  const [OWN, ACCOUNT] = ["the workspace's relays", "the account's relays"]

  online('create <name>', 'make a workspace, and print its address', ACCOUNT, 'create Acme')
    .option('--new-phrase', 'print a recovery phrase that owns it, and make this account only its first admin')
    .action(async (name, flags) => (await actions()).create(name, flags))
  local('list', "list the account's workspaces", 'list').action(async (flags) => (await actions()).list(flags))
  local('members <workspace>', 'list the members with their roles', 'members Acme').action(async (name, flags) =>
    (await actions()).members(name, flags),
  )
  online('invite <workspace>', 'print an invite for one account', OWN, 'invite Acme --role read --expires 2d')
    .addOption(roleFlag('what the account may do').default('write'))
    .addOption(expiresFlag('invite', ACCOUNTS.inviteLifeMs, '7d'))
    .action(async (name, flags) => (await actions()).invite(name, flags))
  local('invites <workspace>', 'list the invites that are open, and those that were used', 'invites Acme').action(
    async (name, flags) => (await actions()).invites(name, flags),
  )
  online('cancel <workspace> <id>', 'end an invite that has not been used', OWN, 'cancel Acme 5f3a9c1e').action(
    async (name, id, flags) => (await actions()).cancel(name, id, flags),
  )
  online(
    'join <invite>',
    'join by an invite, or by "-" for one on standard input, and fetch the stores',
    'those in the invite',
    'join - < invite.txt',
  ).action(async (invite, flags) => (await actions()).join(invite, flags))
  online('role <workspace> <member>', "change a member's role", OWN, 'role Acme 5f3a9c1e admin')
    .addArgument(new Argument('<role>', 'the new role').choices(GRANTABLE))
    .addOption(ownerPhraseFlag())
    .action(async (name, member, role, flags) => (await actions()).role(name, member, role, flags))
  online(
    'remove <workspace> <member>',
    'remove a member from the workspace and from all of its stores',
    OWN,
    'remove Acme 5f3a9c1e',
  )
    .addOption(ownerPhraseFlag())
    .action(async (name, member, flags) => (await actions()).remove(name, member, flags))
  local('stores <workspace>', 'list the stores that this account may read', 'stores Acme').action(async (name, flags) =>
    (await actions()).stores(name, flags),
  )
  online(
    'create-store <workspace> <name>',
    'make a store, which other commands call "workspace/name", and print its address',
    OWN,
    'create-store Acme notes',
    `create-store Acme issues database --rules '{"comments": {"update": "author"}}'`,
    'create-store Acme salaries database --members 5f3a9c1e,77c04b2d',
  )
    .argument('[type]', 'as for "plaitdb create"', 'keyvalue')
    .option('--members <ids>', 'limit it to these accounts and this one, for good', commaSeparated)
    .option('--rules <json>', 'who may write what in a database, for good: JSON, a file that has it, or "-"')
    .action(async (workspace, name, type, flags) => (await actions()).createStore(workspace, name, type, flags))
  online('sync [workspace]', 'sync one workspace or all, and fetch their stores', OWN, 'sync Acme').action(
    async (name, flags) => (await actions()).sync(name, flags),
  )
  online('recover', 'make this account an admin of the workspace that a phrase owns', ACCOUNT, 'recover < phrase.txt')
    .addOption(phraseFlag('the workspace\'s own phrase (default: "-", which reads standard input)', PHRASE))
    .action(async (flags) => (await actions()).recover(flags))
}
