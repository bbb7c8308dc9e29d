import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { Account, Workspace } from '../../../src/accounts/index.ts'
import { filesOf } from '../../../src/files/index.ts'
import { addMember, startPerson, startTeam } from '../../support/accounts.js'
import { terminal } from '../../support/cli/terminal.js'
import { editRows } from '../../support/storage/damage.js'
import { directory, startPeer, startRelay, until } from '../../support/world.js'

/** A person whose device is used through the command. An app has set it up with `prepare`, and has stopped. */
async function personAt(name, prepare, options) {
  const device = terminal()
  const person = await startPerson(name, { directory: device.path, ...options })
  await prepare?.(person)
  await person.peer.stop()
  return { ...device, id: person.id, device: person.peer.identity.id }
}

const joining = (inviter) => async (person) => Workspace.join(person.account, await inviter.team.invite())

test('an owner makes a workspace and its stores, invites, changes a role, and removes', async () => {
  const [{ url }, ann] = [await startRelay(), await personAt('Ann')]
  const address = await ann.ok('workspace', 'create', 'Acme', '--peer', url)
  const rules = ann.file('rules.json', '{"settings": {"write": "admin"}}')
  await ann.ok('workspace', 'create-store', 'Acme', 'issues', 'database', '--rules', rules)
  const bob = await startPerson('Bob\u202e\x1b[31m')
  bob.team = await Workspace.join(bob.account, await ann.ok('workspace', 'invite', address))
  const db = await bob.team.database('issues')
  const [settings, tasks] = [await db.initCollection('settings'), await db.initCollection('tasks')]
  await expect(settings.insertOne({})).rejects.toThrow("by the database's rules")
  await tasks.insertOne({ _id: 'first' })
  await bob.team.synced()

  await ann.ok('workspace', 'create-store', 'Acme', 'salaries', '--members', ann.id.slice(0, 8))
  await bob.team.synced()
  await expect(bob.team.store('salaries', 'keyvalue')).rejects.toThrow('limited to other members')
  const short = bob.id.slice(0, 8)
  const label = `${short} "Bob\\u202e\\u001b[31m"`
  expect(await ann.ok('workspace', 'members', 'Acme')).toMatch(
    /\(you\) +owner +Ann\n\w{8} +write +Bob\\u202e\\u001b\[31m$/,
  )
  expect(await ann.ok('workspace', 'invites', 'Acme')).toContain(label)
  expect(await ann.json('workspace', 'role', 'Acme', short, 'admin')).toEqual({
    id: bob.id,
    role: 'admin',
    synced: true,
  })
  await until(() => bob.team.role === 'admin')
  expect(await ann.fails('workspace', 'remove', 'Acme', 'Bob')).toContain("Give the member's id")
  expect(await ann.ok('workspace', 'remove', 'Acme', short)).toBe(`Removed ${label}.`)
  await until(() => bob.team.role === null)

  const log = await ann.ok('log', 'Acme/issues')
  expect(log.split('\n').find((line) => line.includes('insert tasks'))).toContain(label)
  for (const line of ['add', 'remove', 'cutoff: keeps the entries up to here of'])
    expect(log).toContain(`${line} ${label} as a writer`)
  const entries = await ann.json('log', 'Acme/issues')
  const removal = entries.find(({ targets }) => targets?.some(({ id }) => id === bob.id))
  expect(removal).toMatchObject({ kind: 'statement', statement: 'member removal', author: ann.device, time: null })
  expect(entries.find(({ kind }) => kind === 'cutoff')).toMatchObject({ account: ann.id, removal: removal.hash })
})

test('a member joins while the inviter is away, and uses the stores without naming the relay', async () => {
  const { ann, offline, online, relay } = await startTeam()
  const [notes, db] = [await ann.team.store('notes', 'keyvalue'), await ann.team.database('shop')]
  await notes.put('theme', 'dark')
  const invite = await ann.team.invite()
  await ann.team.synced()
  await offline(ann)
  const bob = await personAt('Bob')
  expect(await bob.run(['workspace', 'join', '-'], invite)).toMatchObject({
    stdout: `${ann.team.address}\n`,
    stderr: '',
  })
  expect(await bob.ok('get', notes.id, 'theme')).toBe('dark')
  // These are Bob's first writes, so the workspace log is written to while an import may be taken back.
  const importing = ['--database', 'Acme/shop', '--collection', 'users']
  expect(await bob.fails('import', bob.file('bad.jsonl', '{"_id":"bad"}\n{'), ...importing)).toContain('Nothing was')
  await bob.ok('import', bob.file('users.csv', '_id,age\ncyd,31\n'), ...importing)
  await bob.ok('files', 'put', 'Acme/notes', bob.file('roof.txt', 'It leaks'))

  await online(ann)
  const later = await ann.team.store('later', 'eventlog')
  await later.add('hello')
  await ann.team.synced()
  const synced = await bob.json('sync')
  expect(synced.slice(2).map(({ address }) => address)).toEqual([notes.id, db.id, later.id])
  await db.synced()
  expect(await (await db.initCollection('users')).find()).toEqual([{ _id: 'cyd', age: 31 }])
  const [file] = await filesOf(notes).list()
  expect(await (await filesOf(notes).get(file.ref)).text()).toBe('It leaks')
  expect(await bob.json('get', 'Acme/later')).toMatchObject([{ value: 'hello', account: ann.id }])
  expect((await bob.json('verify')).flatMap(({ problems }) => problems)).toEqual([])

  const app = await startPeer({ directory: bob.path })
  await Account.open(app)
  expect(app.connections.map(({ url }) => url)).toEqual([relay.url])
})

test('a store that was made since the last sync is watched, through the relay that an app joined by', async () => {
  const { ann } = await startTeam()
  const bob = await personAt('Bob', joining(ann))
  const notes = await ann.team.store('notes', 'keyvalue')
  await ann.team.synced()
  const watching = bob.start('watch', 'Acme/notes')
  await until(() => watching.stderr.includes('Watching') || watching.done)
  await notes.put('theme', 'dark')
  expect(await watching.line(0)).toContain('theme "dark"')
})

test("a workspace's relay gets no other workspace, and that of an ordinary store gets neither", async () => {
  const [one, other, plain] = [await startTeam(), await startTeam(), await startRelay()]
  const bob = await personAt('Bob', async (person) => {
    for (const { ann } of [one, other]) await joining(ann)(person)
    await (await person.peer.keyvalue('own')).put('key', 1)
  })
  await bob.ok('sync', one.ann.team.address, 'own', '--peer', one.relay.url)
  await bob.ok('sync', 'own', '--peer', plain.url)
  await bob.ok('sync')
  const counts = await Promise.all([one.relay, other.relay, plain].map(async (relay) => (await relay.status()).stores))
  // Each workspace's relay has that workspace and two accounts, and the first was also given "own".
  expect(counts).toEqual([4, 3, 1])
  expect(await bob.fails('get', 'Acme/notes')).toMatch(/2 workspaces are named "Acme". Give one of their ids/)
})

test("a name that another member chose never stands for a store of this device's own", async () => {
  const { ann } = await startTeam()
  await (await ann.team.store('notes', 'keyvalue')).put('whose', 'theirs')
  await ann.team.synced()
  const bob = await personAt('Bob', async (person) =>
    (await (await joining(ann)(person)).store('notes', 'keyvalue')).synced(),
  )
  expect(await bob.fails('put', 'notes', 'whose', 'mine')).toContain('write "Acme/notes"')
  expect(await bob.fails('create', 'Acme/new')).toContain('"plaitdb workspace create-store"')
  await bob.ok('create', 'notes')
  await bob.ok('put', 'notes', 'whose', 'mine')
  const [{ id }] = await bob.json('workspace', 'list')
  expect(await bob.ok('get', `${id}/notes`, 'whose')).toBe('theirs')
  expect(await bob.ok('list')).toMatch(/^NAME.*\nnotes +keyvalue +public.*\nAcme\/notes +keyvalue +private.*$/)
})

test('a removal while the relay is down says that it is not delivered, and the next sync delivers it', async () => {
  const [relay, gone] = [await startRelay(), await startRelay()]
  await gone.close()
  let bob
  const ann = await personAt(
    'Ann',
    async (person) => {
      person.team = await Workspace.create(person.account, 'Acme')
      bob = await addMember(person, 'Bob')
      await person.team.synced()
    },
    { peers: [relay.url] },
  )
  const { code, stdout, stderr } = await ann.run(['workspace', 'remove', 'Acme', bob.id, '--peer', gone.url, '--json'])
  expect({ code, ...JSON.parse(stdout) }).toEqual({ code: 0, id: bob.id, synced: false })
  expect(stderr).toContain('when you run "plaitdb sync"')
  await ann.ok('workspace', 'sync', '--peer', relay.url)
  await until(() => bob.team.role === null)
})

test("a workspace's own phrase makes another account an admin, who cancels an invite", async () => {
  const [{ url }, ann, cyd] = [await startRelay(), await personAt('Ann'), await personAt('Cyd')]
  const { address, phrase } = await ann.json('workspace', 'create', 'Acme', '--new-phrase', '--peer', url)
  const invite = await ann.ok('workspace', 'invite', 'Acme', '--role', 'read')
  const recovered = await cyd.run(['workspace', 'recover', '--peer', url, '--json'], phrase)
  expect(JSON.parse(recovered.stdout)).toEqual({ address, name: 'Acme', role: 'admin' })
  const [{ id, role }] = await cyd.json('workspace', 'invites', 'Acme')
  expect(role).toBe('read')
  await cyd.ok('workspace', 'cancel', 'Acme', id)
  await expect(Workspace.join((await startPerson('Bob')).account, invite)).rejects.toThrow('This invite was cancelled')
})

test('a command on an ordinary store loads no code of accounts, also beside an account', async () => {
  const ann = await personAt('Ann', async ({ peer, account }) => {
    await (await peer.keyvalue('notes')).put('theme', 'dark')
    await (await (await Workspace.create(account, 'Acme')).store('notes', 'keyvalue')).put('theme', 'light')
  })
  /** Node's coverage lists every function of every module that a process has loaded. */
  const loadsAccounts = async (name) => {
    const coverage = directory()
    await terminal({ NODE_V8_COVERAGE: coverage }).ok('get', name, 'theme', '-d', ann.path)
    return readdirSync(coverage).some((file) => readFileSync(join(coverage, file), 'utf8').includes('"LocalAccount"'))
  }
  expect(await loadsAccounts('notes')).toBe(false)
  expect(await loadsAccounts('Acme/notes')).toBe(true)
})

test('a damaged account log, which names the relays, is refilled from one that is given', async () => {
  const { ann, relay } = await startTeam()
  const bob = await personAt('Bob', async (person) => {
    await (await (await joining(ann)(person)).store('notes', 'keyvalue')).put('theme', 'dark')
    await person.account.synced()
  })
  // The account log is the oldest in the directory.
  editRows(bob.path, 'record', ({ rows, flip }) => flip(rows[0]))
  expect(await bob.ok('verify', '--peer', relay.url)).toMatch(/^account .* repaired$/m)
  expect(await bob.ok('get', 'Acme/notes', 'theme')).toBe('dark')
})
