// Directories in the layout of the release, and what they hold before and after a migration.
import { createHash } from 'node:crypto'
import { cpSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { ClassicLevel } from 'classic-level'
import { releaseUrl } from '../../../scripts/release.js'
import { openDirectory } from '../../../src/storage/directory/host.ts'
import { levelFilesIn } from '../../../src/storage/directory/layout.ts'
import { directory } from '../world.js'

export const FIXTURES = new URL('../../fixtures/format-1/', import.meta.url)
export const [DROPPING, INDEX, MANIFEST, RECORD, STATE] = [1, 2, 3, 4, 5]

export const hashOf = (bytes) =>
  createHash('sha256')
    .update(bytes ?? 'nothing')
    .digest('hex')
export const prefixOf = (log) => Buffer.from(hashOf(log).slice(0, 32), 'hex')
export const logsOf = (path, ...names) => join(path, 'logs', ...names)

export function copyOf(source) {
  const path = directory()
  cpSync(source, path, { recursive: true })
  return path
}

export const fixture = (name = 'peer') => copyOf(new URL(name, FIXTURES))

/** The hash of each old file in a folder. */
export const oldFilesIn = (folder) =>
  Object.fromEntries(levelFilesIn(folder).map((name) => [name, hashOf(readFileSync(join(folder, name)))]))

/** What a finished migration of an intact directory must not leave behind. */
export const leftoversIn = (path) =>
  readdirSync(logsOf(path)).filter((name) => /^(CURRENT|MANIFEST|MIGRATED|LOG|\d|journal|leveldb|partial)/.test(name))

export async function withLevel(path, work) {
  const level = new ClassicLevel(logsOf(path), { keyEncoding: 'buffer', valueEncoding: 'buffer' })
  await level.open()
  return work(level).finally(() => level.close())
}

export const keysOf = (level, table, log) => {
  const gte = Buffer.from([table, ...(log ? prefixOf(log) : [])])
  return level.keys({ gte, lt: Buffer.concat([gte, Buffer.alloc(64, 0xff)]) }).all()
}

export const openAsRelease = async (path) =>
  (await import(releaseUrl('storage/level/storage.js'))).LevelStorage.open(path)

/** All that a storage has listed and under the other `names`, with the index rows of `keys`. It closes the storage. */
async function dump(storage, names, keys) {
  const logs = {}
  for (const name of [...(await storage.list()), ...names].sort()) {
    const range = { after: 0, upTo: Number.MAX_SAFE_INTEGER, reverse: false, maxBytes: 2 ** 30 }
    const { end, state } = await storage.summary(name)
    const rows = await storage.find(name, keys.get(prefixOf(name).toString('hex')) ?? [])
    logs[name] = {
      end,
      state: hashOf(state),
      manifest: hashOf(await storage.manifest(name)),
      records: (await storage.read(name, range)).map(({ end, bytes }) => `${end} ${hashOf(bytes)}`),
      index: hashOf(rows.map(hashOf).join()),
    }
  }
  await storage.close()
  return logs
}

/** Has the release open a copy, and gives what that finds, with a function that reads the same from the new layout. */
export async function asReleaseReads(path, names = []) {
  const [copy, keys] = [copyOf(path), new Map()]
  await (await openAsRelease(copy)).close()
  for (const key of await withLevel(copy, (level) => keysOf(level, INDEX))) {
    const prefix = key.toString('hex', 1, 17)
    if (!keys.has(prefix)) keys.set(prefix, [])
    keys.get(prefix).push(key.subarray(17))
  }
  return {
    expected: await dump(await openAsRelease(copy), names, keys),
    readOld: async (other) => dump(await openAsRelease(other), names, keys),
    readNew: async (other) => dump(await openDirectory(other), names, keys),
  }
}

/** Has the release write an event log of incompressible values, and gives its address and the values. */
export async function writeLongLog(path, random, count) {
  const peer = await (await import(releaseUrl('index.js'))).PlaitDB.createInstance({ directory: path })
  const store = await peer.eventlog('long')
  const values = Array.from({ length: count }, () => Buffer.from(random.bytes(300)).toString('base64'))
  for (let at = 0; at < count; at += 50) await Promise.all(values.slice(at, at + 50).map((value) => store.add(value)))
  await peer.stop()
  return { address: store.id, log: store.address.root, values }
}
