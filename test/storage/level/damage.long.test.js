import { existsSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { verify } from '../../../src/backup/index.ts'
import { openDirectory } from '../../../src/storage/directory/host.ts'
import { levelFilesIn } from '../../../src/storage/directory/layout.ts'
import { openIntactRows } from '../../../src/storage/level/files/intact-rows.ts'
import { surveyFiles } from '../../../src/storage/level/files/survey.ts'
import { checkTable, writesIn } from '../../../src/storage/level/files/table-file.ts'
import { withRelease } from '../../support/release.js'
import { randomForTest } from '../../support/seed.js'
import {
  asReleaseReads,
  copyOf,
  fixture,
  hashOf,
  INDEX,
  keysOf,
  logsOf,
  MANIFEST,
  oldFilesIn,
  RECORD,
  STATE,
  withLevel,
  writeLongLog,
} from '../../support/storage/layout-1.js'
import { recordWarnings } from '../../support/warnings.js'
import { collect, connectDirectly, directory, startPeer, until, valuesOf } from '../../support/world.js'

const CASES = Number(process.env.CASES ?? 40)
const keptIn = (path) => (existsSync(logsOf(path, 'leveldb-kept')) ? oldFilesIn(logsOf(path, 'leveldb-kept')) : {})

function flip(file, offset, bit = 0) {
  const bytes = readFileSync(file)
  bytes[offset] ^= 1 << bit
  writeFileSync(file, bytes)
}

/** Damages the blocks that hold a row of one of these tables, or only the last of those blocks. */
function damageBlocks(path, tables, isLastOnly) {
  const [file] = levelFilesIn(logsOf(path)).flatMap((name) => (name.endsWith('.ldb') ? [logsOf(path, name)] : []))
  const bytes = readFileSync(file)
  const blocks = checkTable(bytes).blocks.filter((block) =>
    writesIn(bytes, block).some(({ key }) => tables.includes(key[0])),
  )
  for (const { offset } of isLastOnly ? blocks.slice(-1) : blocks) flip(file, offset + 9)
}

async function longLog(count = 600) {
  const path = directory()
  const written = await writeLongLog(path, randomForTest(), count)
  rmSync(join(path, 'snapshots'), { recursive: true })
  return { path, ...written }
}

test('the reader for damaged files gives what LevelDB gives, over tables, logs, overwrites and deletions', async () => {
  const [random, path] = [randomForTest(), directory()]
  let expected
  for (let round = 0; round < 6; round++) {
    expected = await withLevel(path, async (level) => {
      for (let write = 0; write < 300; write++) {
        const key = Buffer.from([random.below(8), random.below(100)])
        const value = Buffer.alloc(random.pick([0, 10, 500, 500, 40_000]), random.bytes(random.pick([3, 900])))
        await (random.chance(0.2) ? level.del(key) : level.put(key, value))
      }
      return level.iterator().all()
    })
  }
  const survey = await surveyFiles(logsOf(path), levelFilesIn(logsOf(path)), () => {})
  expect(survey).toMatchObject({ isDamaged: false, tornLogs: [] })
  const source = await openIntactRows(logsOf(path), survey)
  const hashes = (rows) => rows.map((row) => row.map(hashOf).join())
  expect(hashes((await collect(source.rows(0, 255))).flat())).toEqual(hashes(expected))
  expect(hashes((await collect(source.rows(3, 4))).flat())).toEqual(
    hashes(expected.filter(([[byte]]) => byte === 3 || byte === 4)),
  )
})

withRelease('an old directory', () => {
  test('with seeded damage opens, and either loses nothing, or warns and keeps the damaged file', async () => {
    const [random, warnings, source] = [randomForTest(), recordWarnings(), fixture()]
    // The fixture's write-ahead log is empty, so some rows are written again.
    await withLevel(source, async (level) => {
      for (const key of await keysOf(level, STATE)) await level.put(key, await level.get(key))
    })
    const { expected, readNew } = await asReleaseReads(source)
    for (let round = 0; round < CASES; round++) {
      const path = copyOf(source)
      const name = random.pick(levelFilesIn(logsOf(path)))
      const [file, offset] = [logsOf(path, name), random.below(statSync(logsOf(path, name)).size)]
      // A journal that is gone, or empty, is one that was never written.
      const kind = random.pick(name.startsWith('journal') ? ['flip', 'cut'] : ['flip', 'flip', 'cut', 'remove'])
      if (kind === 'flip') flip(file, offset, random.below(8))
      else if (kind === 'cut') truncateSync(file, Math.max(offset, 1))
      else rmSync(file)
      const [damaged, label] = [oldFilesIn(logsOf(path)), `${kind} ${name} ${offset}`]
      warnings.length = 0
      await (await openDirectory(path)).close()
      if (warnings.length === 0) expect(await readNew(path), label).toEqual(expected)
      else expect(keptIn(path)[name], label).toBe(damaged[name])
      rmSync(path, { recursive: true })
    }
  })

  test.each(['CURRENT', 'MANIFEST'])('without its %s loses nothing, and keeps the old files', async (lost) => {
    const [warnings, { path, address, values }] = [recordWarnings(), await longLog()]
    for (const name of levelFilesIn(logsOf(path))) if (name.startsWith(lost)) rmSync(logsOf(path, name))
    const before = oldFilesIn(logsOf(path))
    const store = await (await startPeer({ directory: path })).open(address)
    expect(valuesOf(store)).toEqual(values)
    expect(store.damage).toBeUndefined()
    expect(keptIn(path)).toEqual(before)
    expect(warnings).toEqual([expect.stringMatching(/kept in leveldb-kept/)])
  })

  test.each([
    ['journal', /^journal/],
    ['write-ahead log', /\.log$/],
  ])('whose %s is torn gives what the release would, and keeps just that file', async (_, pattern) => {
    const [warnings, path] = [recordWarnings(), fixture()]
    await withLevel(path, (level) => level.put(Buffer.from([MANIFEST, ...Buffer.from('a-b')]), Buffer.alloc(70_000)))
    const name = levelFilesIn(logsOf(path)).find((file) => pattern.test(file))
    truncateSync(logsOf(path, name), statSync(logsOf(path, name)).size - 5)
    const { expected, readNew } = await asReleaseReads(path)
    expect(await readNew(path)).toEqual(expected)
    expect(Object.keys(keptIn(path))).toEqual([name])
    expect(warnings).toHaveLength(1)
  })

  test('that has lost its last records and its state reports that until a peer has sent them again', async () => {
    recordWarnings()
    const { path, address, values } = await longLog()
    const other = await startPeer({ directory: copyOf(path) })
    await other.open(address)
    damageBlocks(path, [RECORD], true)
    damageBlocks(path, [STATE])
    const first = await startPeer({ directory: path })
    const shown = valuesOf(await first.open(address))
    expect(shown).toEqual(values.slice(0, Math.max(1, shown.length)))
    await first.stop()
    const peer = await startPeer({ directory: path })
    const store = await peer.open(address)
    expect(store.damage).toMatchObject({ code: 'DAMAGED' })
    await connectDirectly(other, peer)
    await until(() => store.damage === undefined)
    expect(valuesOf(store)).toEqual(values)
  })

  test('that lacks an index row, with no checksum to show it, gets the row back', async () => {
    const { path, address, log } = await longLog()
    const key = await withLevel(path, async (level) => {
      const lost = (await keysOf(level, INDEX, log))[17]
      await level.del(lost)
      return lost.subarray(17)
    })
    const peer = await startPeer({ directory: path })
    expect((await peer.open(address)).damage).toBeUndefined()
    expect((await verify(peer)).flatMap(({ problems }) => problems)).toEqual([])
    await peer.stop()
    const storage = await openDirectory(path)
    onTestFinished(() => storage.close())
    expect(await storage.find(log, [key])).toEqual([expect.any(Uint8Array)])
  })

  test("that has lost a store's manifest keeps its records, which show when the store is opened by name", async () => {
    const [warnings, { path, values }] = [recordWarnings(), await longLog()]
    await withLevel(path, async (level) => {
      for (const key of await keysOf(level, MANIFEST)) await level.del(key)
    })
    const before = oldFilesIn(logsOf(path))
    const first = await startPeer({ directory: path })
    expect(await first.listStores()).toEqual([])
    expect(keptIn(path)).toEqual(before)
    expect(warnings).toHaveLength(1)
    await (await first.eventlog('long')).add('new')
    await first.stop()
    expect(valuesOf(await (await startPeer({ directory: path })).eventlog('long'))).toEqual([...values, 'new'])
  })
})
