import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { releaseUrl } from '../../../scripts/release.js'
import { run, runScript, scriptArguments } from '../../support/processes.js'
import { withRelease } from '../../support/release.js'
import { randomForTest } from '../../support/seed.js'
import {
  asReleaseReads,
  copyOf,
  fixture,
  leftoversIn,
  logsOf,
  oldFilesIn,
  writeLongLog,
} from '../../support/storage/layout-1.js'
import { recordWarnings } from '../../support/warnings.js'
import { directory, failure, startPeer, times, valuesOf } from '../../support/world.js'

const HOST = new URL('../../../dist/storage/directory/host.js', import.meta.url).href

/** Migrates, and kills itself before its `change`th change to the names in `logs/`, or once it is `part` through. */
const KILLED_MIGRATION = `
  import { existsSync, promises, writeSync } from 'node:fs'
  import { syncBuiltinESMExports } from 'node:module'
  const { host, path, change, part } = JSON.parse(process.argv[1])
  const die = () => process.kill(process.pid, 'SIGKILL')
  let changes = 0
  for (const name of ['writeFile', 'rename', 'rm']) {
    const original = promises[name]
    promises[name] = (file, ...rest) => {
      if ((name !== 'rm' || existsSync(file)) && ++changes === change) die()
      return original(file, ...rest)
    }
  }
  syncBuiltinESMExports()
  const onMigrationProgress = (done, total) => done / total >= part && die()
  await (await (await import(host)).openDirectory(path, { onMigrationProgress })).close()`

async function isKilled(input) {
  const args = ['--input-type=module', '--eval', KILLED_MIGRATION, JSON.stringify({ host: HOST, ...input })]
  const child = run(process.execPath, args)
  const { signal } = await child.ended
  expect(child.stderr).toBe('')
  return signal === 'SIGKILL'
}

const isOldLayout = (path) => readFileSync(logsOf(path, 'LAYOUT'), 'utf8') === '1\n'

withRelease('a migration', () => {
  test('that is killed before any one of its steps loses nothing, and is finished by the next open', async () => {
    const { expected, readOld, readNew } = await asReleaseReads(fixture())
    const layouts = []
    for (let change = 1, path = fixture(); await isKilled({ path, change }); change++, path = fixture()) {
      layouts.push(isOldLayout(path))
      if (isOldLayout(path)) expect(await readOld(copyOf(path)), `change ${change}`).toEqual(expected)
      expect(await readNew(path), `change ${change}`).toEqual(expected)
      expect(leftoversIn(path), `change ${change}`).toEqual([])
    }
    expect(new Set(layouts)).toEqual(new Set([true, false]))
  })

  test('that is killed again and again at seeded points never changes the old files', async () => {
    const [random, path] = [randomForTest(), directory()]
    await writeLongLog(path, random, 3000)
    const [before, { expected, readNew }] = [oldFilesIn(logsOf(path)), await asReleaseReads(path)]
    for (let round = 0; round < 5; round++) {
      expect(await isKilled({ path, part: random.below(98) / 100 })).toBe(true)
      expect(oldFilesIn(logsOf(path))).toEqual(before)
    }
    expect(await readNew(path)).toEqual(expected)
    expect(leftoversIn(path)).toEqual([])
  })

  test('takes in what the release has written since an earlier one was killed', async () => {
    const path = fixture()
    // By the fourth change the receipt is written, and LAYOUT is about to be replaced.
    await isKilled({ path, change: 4 })
    expect(leftoversIn(path)).toContain('MIGRATED')
    const { address, values } = await writeLongLog(path, randomForTest(), 10)
    expect(valuesOf(await (await startPeer({ directory: path })).open(address))).toEqual(values)
    expect(leftoversIn(path)).toEqual([])
  })

  test.runIf(process.platform === 'linux')('on a full disk leaves a directory that the release opens', async () => {
    const [random, path] = [randomForTest(), directory()]
    await writeLongLog(path, random, 2000)
    const [before, { expected, readOld, readNew }] = [oldFilesIn(logsOf(path)), await asReleaseReads(path)]
    const bytes = Object.keys(before).reduce((total, name) => total + statSync(logsOf(path, name)).size, 0)
    const script = `process.on('SIGXFSZ', () => {})
      await PlaitDB.createInstance({ directory: input.path }).catch((error) => print(error.code + ' ' + error.message))`
    for (const limit of [0, 100, 5000, 20_000 + random.below(bytes / 2)]) {
      const child = run('prlimit', [`--fsize=${limit}`, process.execPath, ...scriptArguments(script, { path })])
      expect(await child.line(0)).toMatch(/^STORAGE_FAILED Upgrading .* Nothing is lost/)
      await child.ended
      expect(oldFilesIn(logsOf(path))).toEqual(before)
      expect(leftoversIn(path).filter((name) => !(name in before || name.startsWith('LOG')))).toEqual([])
      expect(await readOld(copyOf(path))).toEqual(expected)
    }
    expect(await readNew(path)).toEqual(expected)
  })

  test('that finds no room for the name of its database leaves a directory that the release opens', async () => {
    const path = fixture()
    const { expected, readOld } = await asReleaseReads(path)
    const script = `
      import { promises } from 'node:fs'
      import { syncBuiltinESMExports } from 'node:module'
      const { rename } = promises
      promises.rename = (from, to) => (to.endsWith('.sqlite') ? Promise.reject(new Error('ENOSPC')) : rename(from, to))
      syncBuiltinESMExports()
      await PlaitDB.createInstance({ directory: input.path }).catch((error) => print(error.code))`
    expect(await runScript(script, { path }).line(0)).toBe('STORAGE_FAILED')
    expect(await readOld(path)).toEqual(expected)
  })

  test('stops if the old files change under it, as when a running release has lost its lock', async () => {
    const path = fixture()
    const late = logsOf(path, 'journal-4-0123456789abcdef')
    const onMigrationProgress = (done, total) => done > total / 2 && writeFileSync(late, 'late')
    expect(await failure(startPeer({ directory: path, onMigrationProgress }))).toMatchObject({ code: 'LOCKED' })
    expect(isOldLayout(path)).toBe(true)
  })

  test('happens once when several processes start together', async () => {
    const path = directory()
    const { address } = await writeLongLog(path, randomForTest(), 3000)
    const script = `
      import { once } from 'node:events'
      print('ready')
      await once(process.stdin, 'data')
      let role = 'waited'
      const onMigrationProgress = () => { role = 'migrated' }
      const peer = await PlaitDB.createInstance({ directory: input.path, shared: true, onMigrationProgress })
      print(role + ' ' + (await peer.open(input.address)).iterator({ limit: -1 }).collect().length)
      await peer.stop()`
    const children = times(3, () => runScript(script, { path, address }))
    await Promise.all(children.map((child) => child.line(0)))
    for (const { child } of children) child.stdin.end('go')
    const lines = await Promise.all(children.map((child) => child.line(1)))
    expect(lines.sort()).toEqual(['migrated 3000', 'waited 3000', 'waited 3000'])
    expect(leftoversIn(path)).toEqual([])
  })

  test('of a directory whose release was killed, time and again, has every write that resolved', async () => {
    const [random, path] = [randomForTest(), directory()]
    const script = `
      const peer = await (await import(input.url)).PlaitDB.createInstance({ directory: input.path })
      const store = await peer.keyvalue('data')
      for (let index = 0; ; index++) {
        const key = input.round + ' ' + index
        await store.put(key, key.repeat(index % 50 === 49 ? 100_000 : 10))
        print(key)
      }`
    const resolved = []
    recordWarnings()
    for (let round = 0; round < 3; round++) {
      const writer = runScript(script, { url: releaseUrl('index.js'), path, round })
      await writer.line(50 + random.below(400)).then(() => writer.kill())
      resolved.push(...writer.lines)
      const [copy, { expected, readNew }] = [copyOf(path), await asReleaseReads(path)]
      expect(await readNew(copy)).toEqual(expected)
    }
    const store = await (await startPeer({ directory: path })).keyvalue('data')
    expect(resolved.filter((key) => store.get(key) === undefined)).toEqual([])
    expect(store.damage).toBeUndefined()
  })
})
