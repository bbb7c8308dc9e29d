import { afterEach, expect, onTestFinished, test } from 'vitest'
import { openDirectory } from '../../../src/storage/directory/host.ts'
import { SQLITE } from '../../../src/storage/limits.ts'
import { MemoryStorage } from '../../../src/storage/memory-storage.ts'
import { randomForTest } from '../../support/seed.js'
import { directory, times } from '../../support/world.js'

const DEFAULTS = { ...SQLITE }
afterEach(() => void Object.assign(SQLITE, DEFAULTS))

async function open(path, options) {
  const storage = await openDirectory(path, options)
  onTestFinished(() => storage.close())
  return storage
}

test('two connections answer as the storage in memory does, through random writes, drops and rollbacks', async () => {
  // Small nodes give the index several levels.
  Object.assign(SQLITE, {
    indexNodeBytes: 3000,
    pendingIndexBytes: 100,
    deletedPerStepBytes: 2000,
    cachedLogs: 2,
    commitsBeforePadding: 2,
    mostUngroupedEntries: 200,
    recordsPerGroup: 4,
  })
  const [random, path, model] = [randomForTest(), directory(), new MemoryStorage()]
  const storages = [await open(path, { shared: true }), await open(path, { shared: true })]
  const keys = times(3000, () => random.bytes(1 + random.below(24)))
  const commitAfter = (after, pool) => {
    let end = after
    const records = times(1 + random.below(3), () => {
      end += random.chance(0.03) ? 2 ** 32 : 1 + random.below(40)
      return { end, bytes: random.bytes(random.below(random.chance(0.05) ? 9000 : 200)) }
    })
    const rows = random.below(random.chance(0.1) ? 400 : 4)
    const index = times(pool.length && rows, () => ({ key: random.pick(pool), value: random.bytes(random.below(20)) }))
    return {
      after,
      records,
      index,
      state: random.chance(0.7) ? random.bytes(random.pick([50, 2000])) : undefined,
      fsync: false,
    }
  }
  for (let step = 0; step < 1500; step++) {
    const [at, log] = [random.below(2), random.pick(['a', 'b', 'c', 'é'])]
    const both = async (method, ...args) =>
      expect(await storages[at][method](...args), `${method} in step ${step}`).toEqual(await model[method](...args))
    const { end } = await model.summary(log)
    const dice = random.below(200)
    if (dice < 1) await both('drop', log)
    else if (dice < 5) await both('create', log, random.bytes(random.below(100)))
    else if (dice < 8) storages[at] = await storages[at].close().then(() => open(path, { shared: true }))
    else if (dice < 12) {
      const work = async () => {
        await storages[at].append(log, commitAfter(end, []))
        expect(await storages[1 - at].summary(log)).toEqual(await model.summary(log))
        throw new Error('undo')
      }
      await expect(storages[at].withRollback(log, work)).rejects.toThrow('undo')
    } else await both('append', log, commitAfter(random.chance(0.05) ? end + 1 : end, keys))
    const ends = (await model.read(log, { after: 0, upTo: Infinity, maxBytes: Infinity })).map((record) => record.end)
    const [after, upTo] = times(2, () => Math.max(0, random.pick([0, ...ends]) + random.pick([-1, 0, 0, 1, 2 ** 31])))
    const range = { after: Math.min(after, upTo), upTo: Math.max(after, upTo), reverse: random.chance(0.5) }
    await both('read', log, { ...range, maxBytes: random.pick([1, 500, 3000]) })
    await both(
      'find',
      log,
      times(10, () => random.pick(keys)),
    )
    await both('summary', log)
    await both('manifest', log)
  }
  expect((await storages[0].list()).sort()).toEqual((await model.list()).sort())
})
