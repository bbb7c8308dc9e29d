import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { MemoryStorage, PlaitDB } from '../../src/index.ts'
import { chainBy, logOf } from '../support/forge.js'
import { EMPTY, rawClient } from '../support/network/wire.js'
import { run, runCommand, runScript, scriptArguments } from '../support/processes.js'
import { randomForTest } from '../support/seed.js'
import { editRows } from '../support/storage/damage.js'
import { FaultyStorage } from '../support/storage/faulty-storage.js'
import {
  ANYONE,
  connectDirectly,
  converged,
  directory,
  failure,
  record,
  startPeer,
  startRelay,
  times,
  until,
  valuesOf,
} from '../support/world.js'

/** A new peer's store, which a raw client has opened. */
async function storeWithClient(options) {
  const peer = await startPeer(options)
  const store = await peer.keyvalue('data')
  const [errors, rejected] = [record(store.events, 'error'), record(store.events, 'rejected')]
  const client = await rawClient((await peer.listen()).url)
  await client.open(logOf(store))
  return { peer, store, client, errors, rejected }
}

test('1,000 unawaited writes with remote entries arriving are all there after close, in call order', async () => {
  const path = directory()
  const [peer, other] = [await startPeer({ directory: path }), await startPeer()]
  await connectDirectly(other, peer)
  const [store, remote] = [await peer.eventlog('events', ANYONE), await other.eventlog('events', ANYONE)]
  await store.synced()
  const writes = []
  for (let index = 0; index < 1000; index++) {
    writes.push(store.add(index))
    if (index % 50 === 0) await remote.add('remote').then(() => new Promise(setImmediate))
  }
  const closing = store.close()
  expect((await failure(store.add('late'))).code).toBe('CLOSED')
  await Promise.all([closing, ...writes, peer.stop()])
  const values = valuesOf(await (await startPeer({ directory: path })).open(store.address))
  expect(values.filter((value) => value !== 'remote')).toEqual(times(1000, (index) => index))
  expect(values).toContain('remote')
})

describe('SIGKILL at random moments', () => {
  const ROUNDS = Number(process.env.KILL_ROUNDS ?? 5)

  test('a writer keeps every write that resolved', async () => {
    const random = randomForTest()
    const path = directory()
    const resolved = []
    for (let round = 0; round < ROUNDS; round++) {
      const writer = runScript(
        `const store = await (await PlaitDB.createInstance({ directory: input.path })).keyvalue('data')
        await Promise.all([0, 1, 2].map(async (lane) => {
          for (let index = 0; ; index++) {
            const key = [input.round, lane, index].join()
            await store.put(key, key.repeat(index % 97 === 96 ? 40000 : 50))
            print(key)
          }
        }))`,
        { path, round },
      )
      await writer.line(random.below(1500))
      await writer.kill()
      resolved.push(...writer.lines)
      const peer = await startPeer({ directory: path })
      const store = await peer.keyvalue('data')
      expect(resolved.filter((key) => !store.get(key)?.startsWith(key))).toEqual([])
      expect(store.damage).toBeUndefined()
      await store.put('after', round)
      await peer.stop()
    }
  }, 3_600_000)

  test.each(['receiver', 'relay'])(
    'a %s keeps every write that it acknowledged',
    async (role) => {
      const random = randomForTest()
      const path = directory()
      const acknowledged = []
      for (let round = 0; round < ROUNDS; round++) {
        const victim =
          role === 'relay'
            ? runCommand(['relay', '--port', '0', '--directory', path])
            : runScript(
                `const peer = await PlaitDB.createInstance({ directory: input.path })
              await peer.keyvalue('data', { write: ['*'] })
              print((await peer.listen()).url)`,
                { path },
              )
        const writer = await startPeer({ peers: [await victim.line(0)] })
        const store = await writer.keyvalue('data', ANYONE)
        const goal = acknowledged.length + 1 + random.below(300)
        const lanes = times(4, async (lane) => {
          for (let index = 0; ; index++) {
            await store.put(`${round},${lane},${index}`, true)
            await store.synced()
            acknowledged.push(`${round},${lane},${index}`)
          }
        })
        await until(() => acknowledged.length >= goal)
        await victim.kill()
        await Promise.allSettled([writer.stop(), ...lanes])

        const survivor = await startPeer({ directory: path })
        const kept = await survivor.open(store.address, { localOnly: true })
        expect(acknowledged.filter((key) => !kept.get(key))).toEqual([])
        await kept.put('after', round)
        await survivor.stop()
      }
    },
    3_600_000,
  )
})

describe('damage', () => {
  async function stored(count) {
    const [path, relay] = [directory(), await startRelay()]
    const peer = await startPeer({ directory: path, peers: [relay.url] })
    const store = await peer.eventlog('events')
    for (let index = 0; index < count; index++) await store.add(index)
    await store.synced()
    await peer.stop()
    const reopen = async () => {
      const again = await startPeer({ directory: path })
      const events = await again.eventlog('events')
      return { peer: again, store: events, errors: record(events.events, 'error') }
    }
    return {
      path,
      relay,
      reopen,
      all: times(count, (index) => index),
      snapshot: join(path, 'snapshots', store.address.root),
    }
  }

  test.each([
    ['a changed pack', 4, 'flip'],
    ['a missing pack', 4, 'remove'],
    ['a changed first pack', 0, 'flip'],
    ['a missing last pack', 9, 'remove'],
  ])('%s is named, the rest opens and takes writes, and a peer refills it', async (_, lost, how) => {
    const { path, relay, reopen, all } = await stored(10)
    await editRows(path, 'record', (tools) => tools[how](tools.rows[lost]))
    let { peer, store, errors } = await reopen()
    await until(() => errors.length > 0)
    expect(errors[0][0]).toMatchObject({ code: 'DAMAGED', message: expect.stringContaining(`at positions ${lost}.`) })
    await store.add('new')
    await peer.stop()

    ;({ peer, store } = await reopen())
    expect(valuesOf(store).filter((value) => value !== 'new')).toEqual(all.toSpliced(lost, 1))
    expect(store.damage.code).toBe('DAMAGED')
    await peer.connect(relay.url)
    await store.synced()
    await until(() => !store.damage)
    const witness = await (await startPeer({ peers: [relay.url] })).open(store.address)
    await converged(store, witness)
    expect(valuesOf(store).filter((value) => value !== 'new')).toEqual(all)
    expect(valuesOf(witness)).toEqual(valuesOf(store))
    await peer.stop()
    expect(valuesOf((await reopen()).store)).toEqual(valuesOf(witness))
  })

  test('a pack beneath a good snapshot is found out when a peer asks for it, and refilled', async () => {
    const { path, relay, reopen, all } = await stored(100)
    await editRows(path, 'record', ({ rows, flip }) => flip(rows[50]))
    const { peer, store, errors } = await reopen()
    const newcomer = await startPeer()
    await connectDirectly(peer, newcomer)
    const copy = await newcomer.open(store.address)
    await copy.synced()
    expect([errors[0][0].code, valuesOf(copy)]).toEqual(['DAMAGED', all.slice(0, 50)])
    await peer.connect(relay.url)
    await until(() => !store.damage)
    await converged(store, copy)
    expect([valuesOf(store), valuesOf(copy)]).toEqual([all, all])
  })

  test('a sender is not blamed for a pack whose parents were lost here, until it has compared again', async () => {
    const path = directory()
    const first = await storeWithClient({ directory: path })
    const { packs } = await chainBy(first.peer.identity, logOf(first.store), [], 101, 1)
    const next = packs.pop()
    for (const pack of packs) expect(await first.client.push(pack)).toBe('stored')
    await first.peer.stop()
    await editRows(path, 'record', ({ rows, flip }) => flip(rows.at(-2)))
    const { client, errors, rejected } = await storeWithClient({ directory: path })
    await until(() => errors.length > 0 && client.received.some(({ wantsReply }) => wantsReply))
    expect([errors[0][0].code, await client.push(next), rejected]).toEqual(['DAMAGED', 'STORAGE_FAILED', []])
    client.send({ type: 'state', channel: 1, wantsReply: false, summary: EMPTY })
    client.send({ type: 'live', channel: 1 })
    expect([await client.push(next), rejected.length]).toEqual(['MISSING_PARENT', 1])
  })

  test.each(['index', 'state', 'manifest'])('a damaged %s row loses nothing', async (table) => {
    const { path, relay, reopen, all } = await stored(10)
    await editRows(path, table, ({ rows, flip }) => Promise.all(rows.map(flip)))
    const { peer, store } = await reopen()
    await store.add(10)
    await peer.connect(relay.url)
    await store.synced()
    expect([valuesOf(store), store.damage]).toEqual([[...all, 10], undefined])
  })

  test.each([
    ['changed', (bytes) => bytes.with(200, bytes[200] ^ 1)],
    ['cut short', (bytes) => bytes.subarray(0, 100)],
    ['emptied', () => ''],
  ])('a snapshot that was %s is named, and the store is rebuilt', async (_, damage) => {
    const { reopen, all, snapshot } = await stored(100)
    writeFileSync(snapshot, damage(readFileSync(snapshot)))
    const { store, errors } = await reopen()
    expect(valuesOf(store)).toEqual(all)
    await until(() => errors.length > 0)
    expect(errors[0][0].message).toMatch(/snapshot of "events" is damaged/)
  })

  test("garbage in LevelDB's own files is survived, and a peer refills the store", async () => {
    const { path, relay, all, snapshot } = await stored(300)
    rmSync(snapshot)
    const table = join(
      path,
      'logs',
      readdirSync(join(path, 'logs')).find((name) => name.endsWith('.ldb')),
    )
    const bytes = readFileSync(table)
    writeFileSync(table, bytes.fill(0xab, Math.floor(bytes.length * 0.6), Math.floor(bytes.length * 0.7)))
    const store = await (await startPeer({ directory: path, peers: [relay.url] })).eventlog('events')
    expect(valuesOf(store).length).toBeLessThan(300)
    await store.synced()
    await until(() => !store.damage)
    await store.synced()
    expect(valuesOf(store)).toEqual(all)
  })

  test('a damaged identity key is never replaced', async () => {
    const { path } = await stored(1)
    writeFileSync(join(path, 'identity.key'), 'scribble')
    expect((await failure(PlaitDB.createInstance({ directory: path }))).code).toBe('DAMAGED')
    expect(readFileSync(join(path, 'identity.key'), 'utf8')).toBe('scribble')
  })
})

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
    expect([copy.all, rejected]).toEqual([store.all, []])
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
    expect([answers, rejected.length]).toEqual([[...times(3, () => 'STORAGE_FAILED'), 'MISSING_PARENT'], 1])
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
    expect([await waiting, rejected]).toEqual(['STORAGE_FAILED', []])
    expect([await client.push(behind), rejected.length]).toEqual(['MISSING_PARENT', 1])
  })

  test.runIf(process.platform === 'linux')('under LevelDB itself loses none of the writes that resolved', async () => {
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
    const writer = run('prlimit', ['--fsize=100000:unlimited', process.execPath, ...scriptArguments(script, { path })])
    await writer.ended
    const resolved = writer.lines.filter((line) => line !== 'STORAGE_FAILED')
    expect([writer.lines.length - resolved.length, resolved.at(-1)]).toEqual([1, 'late 19'])
    const store = await (await startPeer({ directory: path })).keyvalue('data')
    expect(Object.keys(store.all)).toEqual(resolved.sort())
  })
})

describe.each(['close', 'drop', 'stop'])('%s(), called twice,', (method) => {
  const MOMENTS = {
    'mid-load': `
      await store.close()
      rmSync(input.path + '/snapshots', { recursive: true })
      const opening = peer.keyvalue('data')
      await new Promise(setImmediate)
      if (input.method === 'stop') opening.catch(() => {})
      else (store = await opening).events.once('load.progress', () => {}) && store.load().catch(() => {})`,
    'mid-sync': `
      await peer.connect(relay.url)
      await store.synced()
      await store.drop()
      store = await peer.keyvalue('data')
      store.synced().catch(() => {})
      await new Promise((resolve) => store.events.once('replicated', resolve))`,
    'mid-backoff': `
      await peer.connect(relay.url)
      await Promise.all([relay.close(), new Promise((resolve) => peer.events.once('disconnect', resolve))])
      store.synced({ timeout: Infinity }).catch(() => {})
      peer.connect(relay.url, { timeout: Infinity })`,
  }

  test.each(Object.keys(MOMENTS))('%s leaves no late event, stray rejection or open handle', async (moment) => {
    const script = runScript(
      `import { rmSync } from 'node:fs'
      const relay = await createRelay({ storage: 'memory', port: 0 })
      const peer = await PlaitDB.createInstance({ directory: input.path })
      let store = await peer.keyvalue('data')
      await Promise.all(Array.from({ length: 6000 }, (_, index) => store.put(index, index)))
      ${MOMENTS[moment]}
      const subject = input.method === 'stop' ? peer : store
      await Promise.all([subject[input.method](), subject[input.method]()])
      store.events.emit = (name) => print('late ' + name)
      await peer.stop()
      peer.events.emit = (name) => print('late ' + name)
      await relay.close()
      process.on('exit', () => print('exited'))
      setImmediate(() => print(process.getActiveResourcesInfo().filter((name) => name === 'Timeout').length))`,
      { path: directory(), method },
    )
    expect([await script.ended, script.lines, script.stderr]).toEqual([{ code: 0, signal: null }, ['0', 'exited'], ''])
  })
})

test('a second process or peer on the same directory is told so, and the first keeps its lock', async () => {
  const path = directory()
  const store = await (await startPeer({ directory: path })).keyvalue('data')
  expect(await failure(PlaitDB.createInstance({ directory: path }))).toMatchObject({ code: 'LOCKED' })
  const second = runScript('await PlaitDB.createInstance(input).catch((error) => print(error.message))', {
    directory: path,
  })
  expect(await second.line(0)).toMatch(/is in use by another process/)
  await store.put('still', 'works')
})

test('the identity stays the same, and only its user can read it', async () => {
  const path = directory()
  const first = await startPeer({ directory: path })
  await first.stop()
  expect((await startPeer({ directory: path })).identity.id).toBe(first.identity.id)
  expect(statSync(join(path, 'identity.key')).mode & 0o077).toBe(0)
})

test('opening reads the snapshot and the packs after it, not the history', async () => {
  const storage = new FaultyStorage()
  const peer = await startPeer({ storage })
  let store = await peer.keyvalue('data')
  for (const count of [500, 5]) {
    for (let index = 0; index < count; index++) await store.put(index, count)
    await store.close()
    storage.reads = 0
    store = await peer.keyvalue('data')
  }
  expect([storage.reads, store.get(4), store.get(5)]).toEqual([5, 5, 500])
})

test('stopping while a snapshot is being read is not taken for damage', async () => {
  const storage = new MemoryStorage()
  const first = await startPeer({ storage })
  const store = await first.keyvalue('data')
  for (let index = 0; index < 100; index++) await store.put(index, index)
  await first.stop()
  let stopping
  const get = async (key) => {
    stopping = peer.stop()
    await new Promise(setImmediate)
    return storage.cache.get(key)
  }
  const peer = await startPeer({ storage, cache: { ...storage.cache, get } })
  const errors = record(peer.events, 'error')
  expect(await failure(peer.open(store.address))).toMatchObject({ code: 'CLOSED' })
  await stopping
  expect(errors).toEqual([])
})

test("peers that share a storage see each other's writes", async () => {
  const storage = new MemoryStorage()
  const counters = await Promise.all(times(2, async () => (await startPeer({ storage })).counter('count', ANYONE)))
  await Promise.all(
    counters.map(async (counter) => {
      for (let index = 0; index < 100; index++) await counter.inc()
    }),
  )
  await converged(...counters)
  expect(counters.map(({ value }) => value)).toEqual([200, 200])
})
