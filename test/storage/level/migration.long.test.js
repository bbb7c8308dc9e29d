import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { releaseUrl } from '../../../scripts/release.js'
import { openDirectory } from '../../../src/storage/directory/host.ts'
import { levelFilesIn } from '../../../src/storage/directory/layout.ts'
import { SQLITE } from '../../../src/storage/limits.ts'
import { StoredLog } from '../../../src/storage/sqlite/stored-log.ts'
import { run, runCommand, runScript } from '../../support/processes.js'
import { loadRelease, withRelease } from '../../support/release.js'
import {
  asReleaseReads,
  copyOf,
  DROPPING,
  fixture,
  leftoversIn,
  logsOf,
  MANIFEST,
  oldFilesIn,
  openAsRelease,
  prefixOf,
  STATE,
  withLevel,
} from '../../support/storage/layout-1.js'
import { directory, failure, startPeer, startRelay, times } from '../../support/world.js'

withRelease('a migration gives what the release would have found', () => {
  async function expectSame(path, names) {
    const { expected, readNew } = await asReleaseReads(path, names)
    expect(await readNew(path)).toEqual(expected)
    expect(leftoversIn(path)).toEqual([])
    return expected
  }

  test.each(['peer', 'relay'])("in a %s's fixture", async (name) => {
    expect(Object.keys(await expectSame(fixture(name))).length).toBeGreaterThan(7)
  })

  test('with small values, a journal that was moved but not deleted, and one of a log without a manifest', async () => {
    const path = directory()
    const storage = await openAsRelease(path)
    const append = (log, end, state) => {
      const [records, index] = [[{ end, bytes: Uint8Array.of(end) }], [{ key: Uint8Array.of(1), value: state }]]
      return storage.append(log, { after: end - 1, records, index, state, fsync: false })
    }
    await storage.create('clock-one', Uint8Array.of(7))
    await append('key-dropped', 1, Uint8Array.of(1))
    const early = copyOf(path)
    await storage.drop('key-dropped')
    await storage.create('consents-one', new Uint8Array(0))
    for (const end of [1, 2]) await append('key-kept', end, Uint8Array.of(end))
    await append('key-kept', 3, Uint8Array.of(3))
    const killed = copyOf(path)
    await storage.close()
    const [moved] = levelFilesIn(logsOf(early)).filter((name) => name.startsWith('journal'))
    cpSync(logsOf(early, moved), logsOf(killed, moved))
    const logs = await expectSame(killed, ['key-dropped', 'key-kept'])
    expect([logs['key-dropped'].end, logs['key-kept'].end]).toEqual([0, 3])
  })

  test('with more logs than are cached, whose ends leap as they do after damage', async () => {
    const path = directory()
    const storage = await openAsRelease(path)
    const fill = async (index) => {
      const records = [1, 2 ** 32 + index, 2 ** 33].map((end) => ({ end, bytes: Buffer.from(`${index} ${end}`) }))
      const row = { key: Uint8Array.of(1), value: Uint8Array.of(index) }
      await storage.create(`log-${index}`, Uint8Array.of(index))
      await storage.append(`log-${index}`, { after: 0, records, index: [row], state: row.value, fsync: false })
    }
    await Promise.all(times(SQLITE.cachedLogs + 50, fill)).then(() => storage.close())
    await expectSame(path)
  })

  test('after a drop that was cut short', async () => {
    const path = directory()
    const peer = await (await loadRelease()).PlaitDB.createInstance({ directory: path })
    const [gone, kept] = [await peer.counter('gone'), await peer.counter('kept')]
    await Promise.all([gone.inc(), kept.inc()]).then(() => peer.stop())
    const log = gone.address.root
    await withLevel(path, async (level) => {
      await level.put(Buffer.from([DROPPING, ...prefixOf(log)]), Buffer.alloc(0))
      await level.del(Buffer.from([STATE, ...prefixOf(log)]))
      await level.del(Buffer.from([MANIFEST, ...Buffer.from(log)]))
    })
    expect((await expectSame(path, [log]))[log].records).toEqual([])
  })

  test.each([0, 2])('after an import into a log of %i entries that was cut short', async (count) => {
    const path = directory()
    const storage = await openAsRelease(path)
    const peer = await (await loadRelease()).PlaitDB.createInstance({ storage, directory: path })
    const fill = async (entries) => {
      const store = await peer.eventlog('log')
      for (let index = 0; index < entries; index++) await store.add(index)
      await store.close()
    }
    const { root: log } = await peer.determineAddress('log', 'eventlog')
    if (count > 0) await fill(count)
    const killed = await storage.tentatively(log, async () => {
      await fill(300)
      await storage.drop('moves-the-journal')
      await fill(3)
      return copyOf(path)
    })
    await peer.stop().then(() => storage.close())
    const { expected, readNew } = await asReleaseReads(killed, [log])
    expect(readdirSync(join(killed, 'snapshots'))).toEqual([log])
    // The release left the index rows of the undone entries behind.
    expect(await readNew(killed)).toEqual({ [log]: { ...expected[log], index: expect.any(String) } })
    expect(expected[log].end).toBe(count)
    expect(readdirSync(join(killed, 'snapshots'))).toEqual([])
    expect(leftoversIn(killed)).toEqual([])
  })
})

withRelease('the release', () => {
  test('refuses a migrated directory, and changes nothing', async () => {
    const path = fixture()
    await (await openDirectory(path)).close()
    const before = readdirSync(logsOf(path))
    expect(await failure(openAsRelease(path))).toMatchObject({ code: 'UNSUPPORTED' })
    expect(readdirSync(logsOf(path))).toEqual(before)
  })

  test('keeps a migration out while it runs, in this process or another', async () => {
    const [here, there] = [fixture(), fixture()]
    const storage = await openAsRelease(here)
    onTestFinished(() => storage.close())
    const script = `await (await import(input.url)).PlaitDB.createInstance({ directory: input.there })
      print('open')
      process.stdin.resume()`
    await runScript(script, { url: releaseUrl('index.js'), there }).line(0)
    for (const path of [here, there]) {
      expect(await failure(openDirectory(path, { shared: true }))).toMatchObject({ code: 'LOCKED' })
      expect(readFileSync(logsOf(path, 'LAYOUT'), 'utf8')).toBe('1\n')
    }
  })

  test('is kept out while a migration runs', async () => {
    const path = fixture()
    const script = `import { readSync } from 'node:fs'
      const onMigrationProgress = (done, total) => done > total / 2 && print('midway') && readSync(0, Buffer.alloc(1))
      await PlaitDB.createInstance({ directory: input.path, onMigrationProgress })`
    await runScript(script, { path }).line(0)
    expect(await failure(openAsRelease(path))).toMatchObject({ code: 'LOCKED' })
  })

  test('never loses what it wrote to a migrated directory whose LAYOUT was lost', async () => {
    const [path, other] = [fixture(), directory()]
    await (await openDirectory(path)).close()
    rmSync(logsOf(path, 'LAYOUT'))
    const storage = await openAsRelease(path)
    await storage.create('late-value', Uint8Array.of(1)).then(() => storage.close())
    const written = oldFilesIn(logsOf(path))
    expect(await failure(openDirectory(path))).toMatchObject({ message: expect.stringMatching(/did not take in/) })
    expect(oldFilesIn(logsOf(path))).toEqual(written)

    mkdirSync(logsOf(other))
    for (const name of Object.keys(written)) renameSync(logsOf(path, name), logsOf(other, name))
    const [first, second] = [await openDirectory(path), await openDirectory(other)]
    onTestFinished(() => Promise.all([first.close(), second.close()]))
    expect((await first.list()).length).toBeGreaterThan(7)
    expect(await second.list()).toEqual(['late-value'])
  })
})

describe('a migration', () => {
  test('leaves the snapshots as they are, and needs no scrub', async () => {
    const path = fixture()
    const snapshots = () =>
      readdirSync(join(path, 'snapshots')).map((name) => readFileSync(join(path, 'snapshots', name)))
    const before = snapshots()
    const storage = await openDirectory(path)
    onTestFinished(() => storage.close())
    for (const log of await storage.list()) expect((await storage.summary(log)).salvaged).toBeUndefined()
    expect(snapshots()).toEqual(before)
  })

  test.each([
    ['a record', ({ records }) => records.splice(1, 1)],
    ['an index row', ({ index }) => index.pop()],
  ])('that loses %s on the way fails, and changes nothing', async (_, lose) => {
    const path = fixture()
    const [before, { append }] = [oldFilesIn(logsOf(path)), StoredLog.prototype]
    const spy = vi.spyOn(StoredLog.prototype, 'append').mockImplementation(function (commit) {
      const copy = { ...commit, records: [...commit.records], index: [...commit.index] }
      lose(copy)
      append.call(this, copy)
    })
    onTestFinished(() => spy.mockRestore())
    expect(await failure(openDirectory(path))).toMatchObject({ message: expect.stringMatching(/the copy differs/) })
    expect(oldFilesIn(logsOf(path))).toEqual(before)
    expect(readFileSync(logsOf(path, 'LAYOUT'), 'utf8')).toBe('1\n')
  })

  test('without classic-level says what to install, and changes nothing', async () => {
    const [path, project, root] = [fixture(), directory(), fileURLToPath(new URL('../../..', import.meta.url))]
    for (const name of ['dist', 'package.json']) cpSync(join(root, name), join(project, name), { recursive: true })
    mkdirSync(join(project, 'node_modules'))
    for (const name of readdirSync(join(root, 'node_modules')).filter((name) => name !== 'classic-level')) {
      symlinkSync(join(root, 'node_modules', name), join(project, 'node_modules', name))
    }
    const before = oldFilesIn(logsOf(path))
    const args = [join(project, 'dist/cli/main.js'), 'list', '--directory', path]
    const command = run(process.execPath, args, { env: { ...process.env, NODE_PATH: '' } })
    expect((await command.ended).code).toBe(1)
    expect(command.stderr).toMatch(/is unchanged\. To upgrade it, install classic-level@3/)
    expect(oldFilesIn(logsOf(path))).toEqual(before)
    expect(readFileSync(logsOf(path, 'LAYOUT'), 'utf8')).toBe('1\n')
    expect(existsSync(logsOf(path, 'data-1.sqlite'))).toBe(false)
  })
})

describe('onMigrationProgress', () => {
  const STARTS = [
    ['peer', startPeer, (peer) => peer.stop()],
    ['relay', startRelay, (relay) => relay.close()],
  ]

  test.each(STARTS)('of a %s rises from 0 to the total, and is not called again', async (name, start, stop) => {
    const [path, calls] = [fixture(name), []]
    const options = { directory: path, onMigrationProgress: (done, total) => calls.push([done, total]) }
    await stop(await start(options))
    const [[, total], dones] = [calls[0], calls.map(([done]) => done)]
    expect([calls[0], calls.at(-1)]).toEqual([
      [0, total],
      [total, total],
    ])
    expect(dones).toEqual([...new Set(dones)].sort((left, right) => left - right))
    expect(dones.length).toBeGreaterThan(3)
    await start(options)
    expect(calls).toHaveLength(dones.length)
  })

  test.each(STARTS)('of a %s must be a function', async (_, start) => {
    expect(await failure(start({ onMigrationProgress: true }))).toMatchObject({ code: 'INVALID_ARGUMENT' })
  })

  test('is logged by plaitdb relay', async () => {
    const relay = runCommand(['relay', '--port', '0', '--directory', fixture('relay')])
    await relay.line(0).then(() => relay.kill('SIGTERM'))
    const lines = relay.stderr.trim().split('\n').map(JSON.parse)
    const percents = lines.filter(({ event }) => event === 'upgrading').map(({ percent }) => percent)
    expect([percents[0], percents.at(-1)]).toEqual([0, 100])
  })
})
