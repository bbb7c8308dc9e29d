import { describe, expect, test } from 'vitest'
import { runCommand, runScript } from '../support/processes.js'
import { randomForTest } from '../support/seed.js'
import { ANYONE, directory, startPeer, times, until } from '../support/world.js'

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
