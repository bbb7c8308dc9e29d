import { expect, test } from 'vitest'
import { Identity } from '../../src/index.ts'
import { logOf, packBy, put } from '../support/forge.js'
import { EMPTY, rawClient } from '../support/network/wire.js'
import { runScript } from '../support/processes.js'
import { ANYONE, converged, directory, startPeer, startRelay, times } from '../support/world.js'

test('10,000 offline writers each make one entry, and peers converge and can write', async () => {
  const relay = await startRelay({ directory: directory(), durability: 'process' })
  const early = await (await startPeer({ peers: [relay.url] })).keyvalue('crowd', ANYONE)
  await early.synced()
  const log = logOf(early)
  await Promise.all(
    times(100, async (group) => {
      const client = await rawClient(relay.url)
      client.send({ type: 'open', channel: 1, log, hops: 0, summary: EMPTY })
      for (let index = group * 100; index < group * 100 + 100; index++) {
        const { pack } = await packBy(await Identity.create(), log, [], put(`${index}`, index))
        if ((await client.push(pack)) !== 'stored') throw new Error('A pack was refused')
      }
      client.socket.close()
    }),
  )
  const late = await (await startPeer({ peers: [relay.url] })).open(early.address)
  await Promise.all([early.synced(), late.synced()])
  await late.syncFromHeadHash(await early.getHeadHash())
  await Promise.all([early.put('early', true), late.put('late', true)])
  await converged(early, late)
  expect(Object.keys(early.all)).toHaveLength(10_002)
  expect(late.all).toEqual(early.all)
})

test('a relay lets go of 5,000 stores that were left, and misses nothing', async () => {
  const relay = runScript(
    `const relay = await createRelay({ directory: input.directory, port: 0, idleMs: 1, durability: 'process' })
    print(relay.url)
    const { default: { queryObjects } } = await import('node:v8')
    const { Log } = await import(input.log)
    const { Channel } = await import(input.channel)
    process.stdin.on('data', async () => {
      while (relay.loaded > 0) await new Promise(setImmediate)
      await new Promise(setImmediate)
      print([Log, Channel].map((type) => queryObjects(type, { format: 'count' })).join())
    })`,
    {
      directory: directory(),
      log: new URL('../../dist/log/log.js', import.meta.url),
      channel: new URL('../../dist/sync/channel/channel.js', import.meta.url),
    },
  )
  const url = await relay.line(0)
  const [writer, reader] = [await startPeer({ peers: [url] }), await startPeer({ peers: [url] })]
  const missed = []
  await Promise.all(
    times(50, async (lane) => {
      for (let index = lane; index < 5000; index += 50) {
        const store = await writer.counter(`store ${index}`)
        await store.inc(index + 1)
        await store.synced()
        await store.close()
        const copy = await reader.open(store.address)
        await copy.synced()
        if (copy.value !== index + 1) missed.push(index)
        await copy.close()
      }
    }),
  )
  expect(missed).toEqual([])
  relay.child.stdin.write('count\n')
  expect(await relay.line(1)).toBe('0,0')
})
