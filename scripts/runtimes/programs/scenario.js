// What every runtime must do. It runs in a project that has PlaitDB installed, and prints the name of each step it passes.
// The arguments are an empty directory, the format-1 fixtures, and the command that runs a file in this runtime.
import { deepStrictEqual, ok, rejects } from 'node:assert'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, readdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import process from 'node:process'
import { fileURLToPath } from 'node:url'
import { PlaitDB } from 'plaitdb'
import { Account, Workspace } from 'plaitdb/accounts'
import { verify } from 'plaitdb/backup'
import 'plaitdb/database'
import { filesOf } from 'plaitdb/files'
import { createRelay } from 'plaitdb/relay'
import { openDocument } from 'plaitdb/yjs'

const [root, fixtures, program, ...flags] = process.argv.slice(2)
const start = (name, options) => PlaitDB.createInstance({ directory: join(root, name), ...options })
const stop = (...peers) => Promise.all(peers.map((peer) => peer.stop()))
const LARGE = 'large '.repeat(100_000)

async function until(condition) {
  while (!(await condition())) await new Promise((resolve) => setTimeout(resolve, 10))
}

/** Runs second-process.js to its end, and gives what it printed. */
async function secondProcess(...args) {
  const file = fileURLToPath(new URL('second-process.js', import.meta.url))
  const child = spawn(program, [...flags, file, ...args], { stdio: ['ignore', 'pipe', 'inherit'] })
  let printed = ''
  child.stdout.on('data', (text) => {
    printed += text
  })
  await once(child, 'close')
  return printed.trim()
}

/** Only Linux can tell. */
function openFiles() {
  if (process.platform !== 'linux') return []
  return readdirSync('/proc/self/fd').flatMap((descriptor) => {
    try {
      return [readlinkSync(`/proc/self/fd/${descriptor}`)].filter((path) => path.startsWith(root))
    } catch {
      return []
    }
  })
}

/** Fills a store, changes a byte of its database, and gives what a peer then reads. */
async function readAfterDamage(name, offsetIn) {
  const first = await start(name)
  await (await first.keyvalue('kept')).put('key', 'intact')
  await first.stop()
  const logs = join(root, name, 'logs')
  const databases = () => readdirSync(logs).filter((file) => /^data-\d+\.sqlite$/.test(file))
  const [damaged] = databases()
  const bytes = readFileSync(join(logs, damaged))
  bytes[offsetIn(bytes)] ^= 0x40
  writeFileSync(join(logs, damaged), bytes)
  const second = await start(name)
  const store = await second.keyvalue('kept')
  await store.put('later', 1)
  const value = store.get('key')
  await second.stop()
  return { value, isSalvaged: !databases().includes(damaged) }
}

const STEPS = {
  async 'stores and reopens'() {
    for (const durability of ['process', 'fsync']) {
      const values = { text: 'Zoë 🙂', bytes: Uint8Array.of(0, 255), large: LARGE }
      const first = await start(durability, { durability })
      await (await first.keyvalue('values')).putAll(values)
      await first.stop()
      const second = await start(durability, { durability })
      deepStrictEqual({ ...(await second.keyvalue('values')).all }, values)
      deepStrictEqual((await verify(second))[0].problems, [])
      await second.stop()
    }
  },

  async 'puts and fetches a file'() {
    const relay = await createRelay({ directory: join(root, 'file-relay'), port: 0 })
    const peer = await start('files', { peers: [relay.url] })
    const files = filesOf(await peer.keyvalue('photos', { private: true }))
    const ref = await files.put(new Blob([LARGE]))
    await files.uploaded()
    await files.evict(ref)
    deepStrictEqual(await new Response(files.stream(ref, { start: 6 })).text(), LARGE.slice(6))
    await peer.stop()
    await relay.close()
  },

  async 'locks and shares a directory'() {
    const peer = await start('shared')
    const store = await peer.keyvalue('shared')
    await rejects(start('shared'), { code: 'LOCKED' })
    deepStrictEqual(await secondProcess(join(root, 'shared'), 'alone'), 'LOCKED')
    await store.put('question', 21)
    deepStrictEqual(await secondProcess(join(root, 'shared'), 'shared'), 'answered')
    await until(() => store.get('answer') === 42)
    await peer.stop()
  },

  async 'keeps the write of a killed process'() {
    await secondProcess(join(root, 'killed'), 'killed')
    const peer = await start('killed')
    deepStrictEqual((await peer.keyvalue('shared')).get('answer'), 0)
    await peer.stop()
  },

  // Each gets another error from SQLite, which the driver must pass on in words that PlaitDB knows.
  async 'salvages a damaged database'() {
    const offsets = {
      header: () => 0,
      version: () => 18,
      schema: (bytes) => bytes.indexOf('CREATE TABLE'),
      freeList: (bytes) => 2 * bytes.readUInt16BE(16) + 1,
    }
    for (const [name, offsetIn] of Object.entries(offsets)) {
      deepStrictEqual({ name, ...(await readAfterDamage(name, offsetIn)) }, { name, value: 'intact', isSalvaged: true })
    }
  },

  async 'migrates format 1'() {
    cpSync(join(fixtures, 'peer'), join(root, 'old'), { recursive: true })
    const peer = await start('old')
    for (const [address, head] of Object.entries(JSON.parse(readFileSync(join(fixtures, 'heads.json'), 'utf8')))) {
      deepStrictEqual(await (await peer.open(address)).getHeadHash(), head)
    }
    deepStrictEqual(
      (await verify(peer)).flatMap(({ problems }) => problems),
      [],
    )
    await peer.stop()
  },

  async 'listens and dials'() {
    const laptop = await start('laptop')
    const settings = await laptop.keyvalue('settings', { write: ['*'] })
    await settings.put('down', LARGE)
    const phone = await start('phone', { peers: [(await laptop.listen()).url] })
    const copy = await phone.open(settings.address)
    await copy.put('up', LARGE)
    await copy.synced()
    ok(copy.get('down') === LARGE)
    ok(settings.get('up') === LARGE)
    await stop(phone, laptop)
  },

  async 'syncs a private store through a relay'() {
    const options = { directory: join(root, 'relay'), port: 0 }
    const first = await createRelay(options)
    const owner = await start('owner', { peers: [first.url] })
    const diary = await owner.keyvalue('diary', { password: 'a password' })
    await diary.put('secret', 1)
    const notes = await openDocument(owner, 'notes')
    notes.doc.getText().insert(0, 'text')
    await Promise.all([diary.synced(), notes.synced()])
    // The limits of a relay count the bytes on the socket beneath each WebSocket.
    ok((await first.status()).busiestClients[0].receivedBytes > 0)
    await owner.stop()
    await first.close()

    const second = await createRelay(options)
    const guest = await start('guest', { peers: [second.url] })
    const copy = await guest.open(diary.address, { password: 'a password' })
    const notesCopy = await openDocument(guest, notes.address)
    await Promise.all([copy.synced(), notesCopy.synced()])
    deepStrictEqual(copy.get('secret'), 1)
    deepStrictEqual(notesCopy.doc.getText().toString(), 'text')
    await guest.stop()
    await second.close()
  },

  async 'joins a workspace whose members are offline'() {
    const relay = await createRelay({ directory: join(root, 'team-relay'), port: 0 })
    const ann = await start('ann', { peers: [relay.url] })
    const team = await Workspace.create((await Account.create(ann)).account, 'Acme')
    await (await team.store('notes', 'keyvalue')).put('secret', 1)
    const invite = await team.invite()
    await team.synced()
    await ann.stop()

    const bob = await start('bob')
    const joined = await Workspace.join((await Account.create(bob)).account, invite)
    const notes = await joined.store('notes', 'keyvalue')
    await notes.synced()
    deepStrictEqual(notes.get('secret'), 1)
    await bob.stop()
    await relay.close()
  },
}

for (const [name, step] of Object.entries(STEPS)) {
  await step()
  deepStrictEqual(openFiles(), [])
  console.log(name)
}
console.log('done')
