import { describe, expect, test } from 'vitest'
import { chainBy, logOf } from '../support/forge.js'
import { EMPTY, storeWithClient } from '../support/network/wire.js'
import { run, scriptArguments } from '../support/processes.js'
import { FaultyStorage } from '../support/storage/faulty-storage.js'
import { connectDirectly, directory, failure, record, startPeer, startRelay, times, until } from '../support/world.js'

describe('a full disk', () => {
  test('rejects the write, which is neither visible nor sent, and later writes work', async () => {
    const storage = new FaultyStorage()
    const [peer, other] = [await startPeer({ storage }), await startPeer()]
    await connectDirectly(other, peer)
    const store = await peer.keyvalue('data')
    const copy = await other.open(store.address)
    await store.put('before', 1)
    storage.full = true
    expect(await failure(store.put('lost', 2))).toMatchObject({
      code: 'STORAGE_FAILED',
      message: expect.stringMatching(/ENOSPC/),
    })
    storage.full = false
    await store.put('after', 3)
    await store.synced()
    expect([store.all, copy.all]).toEqual(times(2, () => ({ before: 1, after: 3 })))
  })

  test('on a relay acknowledges nothing, tells the writer, and catches up by itself', async () => {
    const storage = new FaultyStorage()
    const relay = await startRelay({ storage })
    const store = await (await startPeer({ peers: [relay.url] })).keyvalue('data')
    const [errors, rejected] = [record(store.events, 'error'), record(relay.events, 'rejected')]
    await store.synced()
    storage.full = true
    for (let index = 0; index < 20; index++) await store.put(index, index)
    await until(() => errors.length > 0)
    await expect(store.synced({ timeout: 20 })).rejects.toThrow(/refused entries \(STORAGE_FAILED\)/)
    storage.full = false
    await store.synced()
    const copy = await (await startPeer({ peers: [relay.url] })).open(store.address)
    await copy.synced()
    expect(copy.all).toEqual(store.all)
    expect(rejected).toEqual([])
  })

  test('does not blame the sender for the packs behind the lost one, until it says that all is resent', async () => {
    const storage = new FaultyStorage()
    const { peer, store, client, rejected } = await storeWithClient({ storage })
    const [lost, behind] = (await chainBy(peer.identity, logOf(store), [], 2, 1)).packs
    storage.full = true
    const answers = [await client.push(lost)]
    storage.full = false
    const compare = { type: 'state', wantsReply: true, summary: EMPTY }
    for (const notice of [{ type: 'live' }, compare, { type: 'live' }]) {
      client.send({ channel: 1, ...notice })
      answers.push(await client.push(behind))
    }
    expect(answers).toEqual([...times(3, () => 'STORAGE_FAILED'), 'MISSING_PARENT'])
    expect(rejected).toHaveLength(1)
  })

  test('does not blame the sender for a pack that still waits its turn when that word comes', async () => {
    const storage = new FaultyStorage()
    const { peer, store, client, rejected } = await storeWithClient({ storage })
    const heard = async () => {
      client.received.length = 0
      client.send({ type: 'ping' })
      await until(() => client.received.some(({ type }) => type === 'pong'))
    }
    const [lost, behind] = (await chainBy(peer.identity, logOf(store), [], 2, 1)).packs
    storage.held = []
    const losing = client.push(lost)
    await until(() => storage.held.length === 1)
    const [writing, waiting] = [store.put('between', 1), client.push(behind)]
    await heard()
    storage.full = true
    storage.held[0]()
    expect(await losing).toBe('STORAGE_FAILED')
    storage.full = false
    client.send({ type: 'state', channel: 1, wantsReply: true, summary: EMPTY })
    client.send({ type: 'live', channel: 1 })
    await heard()
    await until(() => storage.held.length === 2)
    storage.held[1]()
    await writing
    expect(await waiting).toBe('STORAGE_FAILED')
    expect(rejected).toEqual([])
    expect(await client.push(behind)).toBe('MISSING_PARENT')
    expect(rejected).toHaveLength(1)
  })

  test.runIf(process.platform === 'linux')('under SQLite itself loses none of the writes that resolved', async () => {
    const path = directory()
    const script = `
      import { execFileSync } from 'node:child_process'
      process.on('SIGXFSZ', () => {})
      const store = await (await PlaitDB.createInstance({ directory: input.path })).keyvalue('data')
      const put = (key) => store.put(key, 'x'.repeat(5000)).then(() => print(key), (error) => print(error.code) && 'failed')
      for (let index = 0; (await put('early ' + index)) !== 'failed'; index++);
      execFileSync('prlimit', ['--pid', String(process.pid), '--fsize=unlimited'])
      for (let index = 0; index < 20; index++) await put('late ' + index)
      process.kill(process.pid, 'SIGKILL')`
    const writer = run('prlimit', ['--fsize=1000000:unlimited', process.execPath, ...scriptArguments(script, { path })])
    await writer.ended
    const resolved = writer.lines.filter((line) => line !== 'STORAGE_FAILED')
    expect(writer.lines.length - resolved.length).toBe(1)
    expect(resolved.at(-1)).toBe('late 19')
    const store = await (await startPeer({ directory: path })).keyvalue('data')
    expect(Object.keys(store.all)).toEqual(resolved.sort())
  })
})
