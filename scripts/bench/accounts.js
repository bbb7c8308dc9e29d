// What accounts cost: a device of a workspace beside a member of a private store, and the removal of a member.
import { deepStrictEqual } from 'node:assert'
import { Account, Workspace } from '../../dist/node/accounts.js'
import { PlaitDB } from '../../dist/node/index.js'
import { startRelay } from '../load/servers.js'
import { newDirectory } from './harness.js'
import { batchesOf, keyOf, median, recordOf, recordsOf } from './workload.js'

const WRITES = 50_000
const SYNCS = 9
const TEAM = 5
const [MEMBERS, STORES, STORES_EACH, WRITES_EACH] = [200, 50, 5, 10]
const PATIENT = { timeout: Infinity }

const range = (length) => Array.from({ length }, (_, at) => at)

async function timed(work) {
  const start = performance.now()
  await work()
  return performance.now() - start
}

async function person(url, storage, invite) {
  const peer = await PlaitDB.createInstance({ ...storage, peers: [url] })
  const { account } = await Account.create(peer)
  const team = await (invite ? Workspace.join(account, invite, PATIENT) : Workspace.create(account, 'bench'))
  return { peer, account, team }
}

async function furtherDevice(url, { account, team }) {
  const peer = await PlaitDB.createInstance({ directory: newDirectory(), peers: [url] })
  const joined = await Account.join(peer, await account.inviteDevice())
  return { peer, team: await Workspace.open(joined, team.address) }
}

/** The two kinds of store take short turns on the same devices, since the difference is smaller than a machine's drift. */
export async function deviceCost() {
  const relay = await startRelay()
  const people = [await person(relay.url, { storage: 'memory' })]
  const [owner] = people
  while (people.length < TEAM) people.push(await person(relay.url, { storage: 'memory' }, await owner.team.invite()))
  const devices = []
  for (const each of people) devices.push(await furtherDevice(relay.url, each))
  const [reader, writer] = devices.slice(-2)
  const plain = await owner.peer.keyvalue('plain', { private: true })
  for (const { peer } of [...people.slice(1), ...devices]) await plain.access.grant('write', peer.identity.id)
  await Promise.all([plain.synced(), ...[...people, ...devices].map(({ team }) => team.synced())])
  for (const { peer } of [...people, ...devices.slice(0, -2)]) await peer.stop()

  const sides = [({ team }) => team.store('bench', 'keyvalue'), ({ peer }) => peer.open(plain.address)]
  const stores = await Promise.all(sides.map((open) => open(writer)))
  await Promise.all(stores.map((store) => store.synced()))
  await writer.peer.hangUp(relay.url)
  const inTurns = (round) => (round % 2 ? [1, 0] : [0, 1])
  const writeMs = [[], []]
  for (const [round, records] of [...batchesOf(recordsOf(WRITES))].entries()) {
    for (const side of inTurns(round))
      writeMs[side].push(
        await timed(async () => {
          for (const [key, value] of records) await stores[side].put(key, value)
        }),
      )
  }
  await writer.peer.connect(relay.url)
  await Promise.all(stores.map((store) => store.synced(PATIENT)))
  await writer.peer.stop()

  const syncMs = [[], []]
  for (const round of range(SYNCS)) {
    for (const side of inTurns(round)) {
      let store
      syncMs[side].push(
        await timed(async () => {
          store = await sides[side](reader)
          await store.synced(PATIENT)
        }),
      )
      for (const at of range(WRITES)) deepStrictEqual(store.get(keyOf(at)), recordOf(at))
      await store.drop()
    }
  }
  await reader.peer.stop()
  await relay.stop()
  const [sync, plainSync] = syncMs.map(median)
  const [write, plainWrite] = writeMs.map(median)
  return { write, plainWrite, sync, plainSync }
}

async function writeIn({ team, account }, numbers) {
  const stores = await Promise.all(numbers.map((number) => team.store(`store ${number}`, 'keyvalue')))
  for (const store of stores) for (const at of range(WRITES_EACH)) await store.put(`${account.id} ${at}`, recordOf(at))
  await team.synced(PATIENT)
  return stores
}

/** The remover holds none of the stores, so it must fetch each one. */
export async function removal() {
  const relay = await startRelay()
  const owner = await person(relay.url, { directory: newDirectory() })
  const join = async () => person(relay.url, { storage: 'memory' }, await owner.team.invite())
  const leaver = await join()
  const stores = await writeIn(leaver, range(STORES))
  await leaver.peer.hangUp(relay.url)
  for (const number of range(MEMBERS - 2)) {
    const member = await join()
    await writeIn(
      member,
      range(STORES_EACH).map((at) => (number * STORES_EACH + at) % STORES),
    )
    await member.peer.stop()
  }
  for (const store of stores) await store.put('unseen', true)
  await owner.team.synced(PATIENT)
  deepStrictEqual((await owner.team.members()).length, MEMBERS)

  const ms = await timed(async () => {
    await owner.team.remove(leaver.account.id, PATIENT)
    await owner.team.synced(PATIENT)
  })

  await owner.peer.stop()
  await leaver.peer.connect(relay.url)
  for (const store of stores) {
    await store.synced(PATIENT)
    deepStrictEqual([store.get('unseen'), store.get(`${leaver.account.id} 0`)], [undefined, recordOf(0)])
  }
  await leaver.peer.stop()
  await relay.stop()
  return { ms }
}
