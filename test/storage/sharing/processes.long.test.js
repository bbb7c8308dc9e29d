import { expect, test } from 'vitest'
import { openDocument } from '../../../src/yjs/index.ts'
import { randomForTest } from '../../support/seed.js'
import { expectKept, runSharer, runSharerNow, runWriter, stopWriter } from '../../support/storage/sharers.js'
import { directory, failure, record, startPeer, startRelay, times, until } from '../../support/world.js'

test('of writers on one store and on another, some killed, none is starved and no resolved write is lost', async () => {
  const [path, random] = [directory(), randomForTest()]
  const start = (index) => {
    const options = { durability: index % 4 === 1 ? 'fsync' : 'process' }
    const store = index % 3 === 2 ? 'other' : 'data'
    return { store, writer: runWriter(path, `writer${index}`, { store, options }) }
  }
  const all = times(3, start)
  for (let kills = 0; kills <= Number(process.env.KILL_ROUNDS ?? 3); kills++) {
    const running = all.map(({ writer }) => writer).filter(({ done }) => !done)
    await Promise.all(running.map((writer) => writer.line(writer.lines.length + 5 + random.below(20))))
    await random.pick(running).kill()
    all.push(start(all.length))
  }
  await Promise.all(all.map(({ writer }) => writer.child.killed || stopWriter(writer)))
  for (const name of ['data', 'other']) {
    const keys = all.flatMap(({ store, writer }) => (store === name ? writer.lines : []))
    await expectKept(path, keys, name)
  }
})

test('a large write gets through beside a process that writes without a pause', async () => {
  const path = directory()
  const store = await (await startPeer({ directory: path })).keyvalue('data')
  const writer = runWriter(path, 'small')
  await writer.line(100)
  let hasResolved = false
  const large = Object.fromEntries(times(5000, (index) => [`large-${index}`, index]))
  store.putAll(large).then(() => {
    hasResolved = true
  })
  await until(() => hasResolved || writer.lines.length > 100_000)
  expect(hasResolved).toBe(true)
  await stopWriter(writer)
})

test('processes that start a new directory at the same moment have one identity', async () => {
  const path = `${directory()}/new`
  const sharers = times(4, () => runSharer(path, 'print(peer.identity.id); await peer.stop()'))
  expect(new Set(await Promise.all(sharers.map((sharer) => sharer.line(0)))).size).toBe(1)
})

test("another process's write gives the events of a peer's, also if that process has left again", async () => {
  const path = directory()
  const store = await (await startPeer({ directory: path })).keyvalue('data')
  const [changes, replicated] = [record(store.events, 'change'), record(store.events, 'replicated')]
  runSharerNow(path, "await (await peer.keyvalue('data')).put('key', 1); await peer.stop()")
  await until(() => replicated.length > 0)
  expect(changes.flatMap(([, list]) => list)).toMatchObject([{ key: 'key', value: 1 }])
})

test('presence passes between processes, both ways', async () => {
  const path = directory()
  const { awareness } = await openDocument(await startPeer({ directory: path }), 'page')
  awareness.setLocalState({ name: 'app' })
  const other = runSharer(
    path,
    `const { awareness } = await (await import(input.yjs)).openDocument(peer, 'page')
    const tell = () => [...awareness.getStates().values()].some(({ name }) => name === 'app') && print('seen')
    awareness.on('change', tell)
    awareness.setLocalState({ name: 'other' })
    process.stdin.resume()`,
    { yjs: new URL('../../../dist/yjs/index.js', import.meta.url).href },
  )
  expect(await other.line(0)).toBe('seen')
  await until(() => [...awareness.getStates().values()].some(({ name }) => name === 'other'))
})

test('an invite that an offline process made is answered by one that is online', async () => {
  const [path, { url }] = [directory(), await startRelay()]
  const store = await (await startPeer({ directory: path, peers: [url] })).keyvalue('data', { private: true })
  await store.put('key', 'secret')
  await store.synced()
  const other = runSharer(
    path,
    'print(await (await peer.open(input.address)).invite({ peers: [input.url] })); process.stdin.resume()',
    { address: String(store.address), url },
  )
  const invite = await other.line(0)
  const joined = await (await startPeer()).join(invite)
  await until(() => joined.get('key') === 'secret')
  expect((await failure((await startPeer()).join(invite))).code).toBe('INVITE_USED')
})

test.each([
  ['dropped', '', {}],
  ['dropped and made anew', "await (await peer.keyvalue('data')).put('new', 'new')", { new: 'new' }],
])('a store that another process has %s refuses writes, and can be opened again', async (_, after, content) => {
  const path = directory()
  const peer = await startPeer({ directory: path })
  const store = await peer.keyvalue('data')
  await store.put('old', 'old')
  runSharerNow(path, `await (await peer.keyvalue('data')).drop(); ${after}; await peer.stop()`)
  expect((await failure(store.put('late', 'late'))).code).toBe('CLOSED')
  const again = await peer.keyvalue('data')
  expect(again.all).toEqual(content)
  await again.put('next', 'next')
  await peer.stop()
  await expectKept(path, ['next', ...Object.keys(content)])
})
