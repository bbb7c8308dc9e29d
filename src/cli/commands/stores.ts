import { type Command, Option } from 'commander'
import { ROLES } from '../../access/roles.js'
import type { WorkspaceInfo } from '../../accounts/index.js'
import { describe, PlaitError } from '../../base/errors.js'
import type { Database } from '../../database/index.js'
import type { PlaitDB, StoreInfo } from '../../peer/plaitdb.js'
import type { Store } from '../../stores/store.js'
import { addCommand, addPlainCommand, type Flags, repeated } from '../flags.js'
import {
  checkType,
  hasStores,
  isDatabase,
  isScoped,
  loadAccount,
  loadType,
  named,
  replicaOf,
  TYPES,
  withPeer,
  withStore,
} from '../local-peer.js'
import { answer, fullName, note, print, printJsonArray } from '../output.js'
import { printTable } from '../print-table.js'

type Listed = Omit<StoreInfo, 'open'> & { workspace?: WorkspaceInfo }

/** Leaves out the logs of the account and its workspaces, which have commands of their own. */
async function storesIn(peer: PlaitDB): Promise<Listed[]> {
  const [plain, scoped]: Listed[][] = [[], []]
  for (const { open: _, ...info } of await peer.listStores())
    ((await isScoped(peer, info.address)) ? scoped : plain).push(info)
  return scoped.length === 0 ? plain : [...plain, ...(await (await loadAccount()).withWorkspaces(peer, scoped))]
}

async function listAll(flags: Flags): Promise<void> {
  const stores = hasStores(flags.directory) ? await withPeer(flags, {}, storesIn) : []
  if (flags.json) return printJsonArray(stores)
  if (stores.length === 0)
    return note(`There are no stores in ${describe(flags.directory)}. "plaitdb create" makes one.`)
  const rows = stores.map((info) => [
    fullName(info.workspace?.name, info.name),
    info.type,
    info.private ? 'private' : 'public',
    info.address,
  ])
  await printTable(['NAME', 'TYPE', 'ACCESS', 'ADDRESS'], rows, false)
}

/** Each with its highest role. */
async function membersOf(peer: PlaitDB, store: Store): Promise<{ id: string; role: string; name?: string }[]> {
  const accounts = (await isScoped(peer, store.id)) && (await (await loadAccount()).membersOfStore(peer, store))
  if (accounts) return accounts
  const { access } = store
  const roles = new Map<string, string>()
  for (const role of ROLES) for (const id of access.get(role)) if (!roles.has(id)) roles.set(id, role)
  return Array.from(roles, ([id, role]) => ({ id, role }))
}

async function showOne(store: Store, peer: PlaitDB, flags: Flags): Promise<void> {
  const { id: address, type } = store
  const entries = replicaOf(peer, store).log.state.count
  const members = await membersOf(peer, store)
  const names = isDatabase(store) ? await store.listCollections() : []
  const collections = names.map((name) => ({ name, documents: (store as Database).countDocuments(name) }))
  const info = { address, name: store.address.path, type, private: store.private, entries, members, collections }
  await answer(flags, info, address, `${store.private ? 'private' : 'public'} ${type}, entries: ${entries}`, '')
  if (flags.json) return
  const nameOf = (id: string): string => (id === peer.identity.id ? `${id} (this device)` : id === '*' ? 'anyone' : id)
  await printTable(
    ['ROLE', 'MEMBER', ...(members.some(({ name }) => name !== undefined) ? ['NAME'] : [])],
    members.map(({ id, role, name }) => [role, nameOf(id), name]),
    false,
  )
  if (collections.length === 0) return
  await print('')
  await printTable(['COLLECTION', 'DOCUMENTS'], collections.map(Object.values))
}

interface CreateFlags extends Flags {
  type?: string
  private?: boolean
  write?: string[]
}

function create(name: string, given: string | undefined, flags: CreateFlags): Promise<unknown> {
  const type = checkType(given ?? flags.type ?? 'keyvalue')
  return withPeer(flags, { creates: true }, async (peer) => {
    if (name.includes('/')) await (await loadAccount()).refuseWorkspaceName(peer, name)
    const [twin] = await named(peer, await peer.listStores(), name)
    if (twin)
      throw new PlaitError('ALREADY_EXISTS', `There is a store named ${describe(name)} already: ${twin.address}`)
    await loadType(type)
    const write = flags.write && [peer.identity.id, ...flags.write]
    const store = await peer.create(name, type, { private: flags.private, password: flags.password, write })
    await answer(flags, { address: store.id, name, type, private: store.private }, store.id)
  })
}

export function addStoreCommands(program: Command): void {
  addPlainCommand(program, 'id', "print this device's id, which others grant access to", 'id').action((flags: Flags) =>
    withPeer(flags, { creates: true }, async ({ identity: { id } }) => void (await answer(flags, { id }, id))),
  )
  addCommand(
    program,
    'list [store]',
    "list the stores, or one store's members and collections",
    'list',
    'list notes',
  ).action((name: string | undefined, flags: Flags) =>
    name === undefined ? listAll(flags) : withStore(flags, name, (store, peer) => showOne(store, peer, flags)),
  )
  addCommand(
    program,
    'create <name> [type]',
    'create a store, and print its address',
    'create notes --private',
    'create shop database',
  )
    .addOption(new Option('-t, --type <type>', 'the same as the argument (default: keyvalue)').choices(TYPES))
    .option('--private', 'encrypt it, so that only its members can read it')
    .option('--write <id>', 'a further first writer, or "*" for anyone; may be repeated', repeated)
    .action(async (name, type, flags) => void (await create(name, type, flags)))
}
