import { type Command, Option } from 'commander'
import type { GrantableRole } from '../../access/roles.js'
import { addCommand, type Flags } from '../flags.js'
import { fullHash, fullId } from '../input.js'
import { replicaOf, withStore } from '../local-peer.js'
import { answer, warn } from '../output.js'

export const GRANTABLE = ['read', 'write', 'admin']

export const roleFlag = (description: string): Option => new Option('--role <role>', description).choices(GRANTABLE)

function grant(name: string, given: string, flags: Flags & { role: GrantableRole }): Promise<void> {
  return withStore(flags, name, async (store) => {
    const [{ role }, id] = [flags, fullId(store, given)]
    const hash = await store.access.grant(role, id)
    await answer(flags, { hash, role, id }, `Granted ${role} to ${id}. Other devices learn of it when you sync.`)
  })
}

function revoke(name: string, given: string, flags: Flags & { role?: GrantableRole; keep?: string }): Promise<void> {
  return withStore(flags, name, async (store, peer) => {
    const [role, id] = [flags.role ?? (store.private ? 'read' : 'write'), fullId(store, given)]
    const keep = flags.keep === undefined ? undefined : await fullHash(replicaOf(peer, store).log, flags.keep)
    const hadRole = store.access.get(role).has(id)
    const hash = await store.access.revoke(role, id, { keep })
    if (!hadRole) warn(`As far as this device knows, ${id} did not have that role`)
    await answer(flags, { hash, role, id }, `Revoked ${role} from ${id}. Other devices learn of it when you sync.`)
  })
}

export function addAccessCommands(program: Command): void {
  addCommand(
    program,
    'grant <store> <id>',
    'give another device a role',
    'grant notes "$(plaitdb id -d ./phone)" --role read',
  )
    .addOption(roleFlag('what it may do').default('write'))
    .action(grant)
  addCommand(
    program,
    'revoke <store> <id>',
    'take access away; what the device wrote unseen is void',
    'revoke notes 5f3a9c1e',
    'revoke notes 5f3a9c1e --keep q2xk7mza',
  )
    .addOption(roleFlag('take only this role and higher ones (default: all)'))
    .option('--keep <hash>', 'the last good entry in the log: what the device wrote after it is void too')
    .action(revoke)
}
