// What an app may do to the directory that it has open.
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, existsSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs'
import { cp } from 'node:fs/promises'
import { join } from 'node:path'
import { Worker } from 'node:worker_threads'
import { expect, onTestFinished, test } from 'vitest'
import { scriptArguments } from '../../support/processes.js'
import { expectKept, runSharer, runSharerNow, runWriter, stopWriter } from '../../support/storage/sharers.js'
import { directory, failure, startPeer, until } from '../../support/world.js'

/** A running peer whose `write` notes each key that has resolved. */
async function startApp(options) {
  const path = join(directory(), 'app')
  const peer = await startPeer({ directory: path, ...options })
  const store = await peer.keyvalue('data')
  const keys = []
  const write = async (count = 5) => {
    for (let left = count; left > 0; left--) {
      const key = `app-${keys.length}`
      await store.put(key, key)
      keys.push(key)
    }
  }
  await write()
  return { path, peer, store, keys, write }
}

function remove(path, pattern) {
  const names = readdirSync(path, { recursive: true }).filter((name) => pattern.test(name))
  expect(names).not.toEqual([])
  for (const name of names) rmSync(join(path, name), { recursive: true, force: true })
}

function readEveryFile(path) {
  for (const name of readdirSync(join(path, 'logs'))) readFileSync(join(path, 'logs', name))
}

const TRY = "await PlaitDB.createInstance(input).then(() => print('opened'), (error) => print(error.code))"
const secondOpen = (path) => String(execFileSync(process.execPath, scriptArguments(TRY, { directory: path }))).trim()
const PUT = "await (await peer.keyvalue('data')).put(input.key, input.key)"

function startWorker(body, options) {
  const source = `import('${new URL('../../../dist/index.js', import.meta.url)}').then(async ({ PlaitDB }) => {
    const { parentPort, workerData } = require('node:worker_threads')
    const peer = await PlaitDB.createInstance(workerData).catch((error) => parentPort.postMessage(error.code))
    ${body}
  })`
  const worker = new Worker(source, { eval: true, workerData: options })
  onTestFinished(() => worker.terminate())
  return worker
}

test.each([
  ['reads every file', readEveryFile],
  ['deletes the lock files', (path) => remove(path, /lock-\d+$/)],
  ['deletes the register', (path) => remove(path, /processes$/)],
  ['deletes the index of the write-ahead log', (path) => remove(path, /-shm$/)],
  [
    'is refused in a worker',
    async (path) => expect(await once(startWorker('', { directory: path }), 'message')).toEqual(['LOCKED']),
  ],
])('an app that %s still keeps a second peer out, and sees what a shared one writes', async (_, act) => {
  const { path, peer, store, keys, write } = await startApp()
  await act(path)
  expect(secondOpen(path)).toBe('LOCKED')
  runSharerNow(path, `${PUT}; await peer.stop()`, { key: 'other' })
  await until(() => store.get('other'))
  await write()
  await peer.stop()
  await expectKept(path, [...keys, 'other'])
})

test.each([
  ['snapshots and the reserve', /^snapshots$|reserve$/],
  ['the register and the lock files', /processes$|lock-\d+$/],
  ['the index of the write-ahead log', /-shm$/],
  ['the write-ahead log', /-wal$/],
  ['both files of SQLite', /-wal$|-shm$/],
])('deleting %s while two processes write, and a third joins, costs no write', async (_, pattern) => {
  const { path, peer, store, keys, write } = await startApp()
  const writer = runWriter(path, 'second')
  await store.saveSnapshot()
  await writer.line(20)
  remove(path, pattern)
  const third = runSharer(path, `${PUT}; await peer.stop()`, { key: 'third' })
  while (!third.done) await write()
  await store.saveSnapshot()
  await writer.line(writer.lines.length + 20)
  await writer.kill()
  await peer.stop()
  await expectKept(path, [...keys, ...writer.lines, 'third'])
})

test('a flushed write resolves although the write-ahead log is deleted at any moment', async () => {
  const { path, peer, keys, write } = await startApp({ durability: 'fsync' })
  for (let round = 0; round < 20; round++) {
    remove(path, /-wal$/)
    await write(2)
  }
  await peer.stop()
  await expectKept(path, keys)
})

test('an idle app saves a deleted write-ahead log, so that a kill afterwards costs no write', async () => {
  const path = directory()
  const app = runSharer(path, `${PUT}; print('written'); process.stdin.resume()`, { key: 'key' })
  await app.line(0)
  remove(path, /-wal$/)
  await until(() => readdirSync(join(path, 'logs')).some((name) => name.endsWith('-wal')))
  await app.kill()
  await expectKept(path, ['key'])
})

test('a process that ends without a stop, after the app has lost its locks, costs no write', async () => {
  const { path, peer, keys, write } = await startApp({ durability: 'fsync' })
  const other = runSharer(path, `${PUT}; print('written'); process.stdin.resume()`, { key: 'other' })
  await other.line(0)
  await write()
  readEveryFile(path)
  other.child.stdin.end()
  while (!other.done) await write()
  await write()
  const copy = directory()
  cpSync(path, copy, { recursive: true })
  await peer.stop()
  for (const place of [path, copy]) await expectKept(place, [...keys, 'other'])
})

test('copying in a loop while two processes write costs no write, and each copy opens beside the original', async () => {
  const { path, peer, keys, write } = await startApp()
  const writer = runWriter(path, 'second')
  await writer.line(0)
  const options = { recursive: true, filter: (name) => !name.endsWith('.partial') }
  for (let round = 0; round < 6; round++) {
    const [copy, before] = [directory(), [...keys, ...writer.lines]]
    await Promise.all([round % 2 ? cp(path, copy, options) : cpSync(path, copy, options), write(20)])
    const copied = await startPeer({ directory: copy })
    const store = await copied.keyvalue('data')
    // Such a copy is not of one moment, so it may be damaged. It must then say so.
    expect(store.damage ? [] : before.filter((key) => store.get(key) !== key)).toEqual([])
    await copied.stop()
  }
  await stopWriter(writer)
  await peer.stop()
  await expectKept(path, [...keys, ...writer.lines])
})

test('a worker that is terminated while it writes costs no write, and frees its place', async () => {
  const { path, peer, keys, write } = await startApp()
  const body = `const store = await peer.keyvalue('data')
    for (let key = 'w'; ; key += 'w') await store.put(key, key).then(() => parentPort.postMessage(key))`
  const written = []
  for (let round = 0; round < 3; round++) {
    const worker = startWorker(body, { directory: path, shared: true }).on('message', (key) => written.push(key))
    for (const goal = written.length + 20; written.length < goal; ) await write()
    await worker.terminate()
    await write()
  }
  await peer.stop()
  await expectKept(path, [...keys, ...written])
})

test('a directory that is renamed keeps all that had resolved, and the app is told', async () => {
  const { path, peer, keys, write } = await startApp()
  await write(100)
  renameSync(path, `${path}-moved`)
  expect(secondOpen(`${path}-moved`)).toBe('LOCKED')
  expect((await failure(write())).message).toContain(`${path} was moved or deleted`)
  await peer.stop()
  expect(existsSync(path)).toBe(false)
  await expectKept(`${path}-moved`, keys)
})
