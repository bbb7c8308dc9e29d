// Has the release write a directory, migrates it in a process of its own, and checks every entry:
// `npm run build && node scripts/check-migration.js [entries]`. The default is a million.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { fileURLToPath } from 'node:url'
import { releaseUrl } from './release.js'

const entries = Number(process.argv[2] ?? 1_000_000)
const [step, directory] = process.argv.slice(3)
const BATCH = 1000

const megabytes = (bytes) => Math.round(bytes / 1e5) / 10
const valueAt = (index) => ({ index, text: `Entry ${index} of a long log`, number: Math.imul(index, 0x9e3779b1) })
const sizeOf = (path) => readdirSync(path).reduce((total, name) => total + statSync(join(path, name)).size, 0)

const STEPS = {
  async write() {
    const { PlaitDB } = await import(releaseUrl('index.js'))
    const peer = await PlaitDB.createInstance({ directory })
    const store = await peer.eventlog('long')
    for (let first = 0; first < entries; first += BATCH) {
      const length = Math.min(BATCH, entries - first)
      await Promise.all(Array.from({ length }, (_, offset) => store.add(valueAt(first + offset))))
    }
    const head = await store.getHeadHash()
    await peer.stop()
    return { head, logsMB: megabytes(sizeOf(join(directory, 'logs'))) }
  },

  async migrate() {
    const { PlaitDB } = await import('../dist/index.js')
    const [delays, cpuBefore, start] = [monitorEventLoopDelay(), process.cpuUsage(), performance.now()]
    const memoryBeforeMB = megabytes(process.memoryUsage.rss())
    let reports = 0
    delays.enable()
    const peer = await PlaitDB.createInstance({ directory, onMigrationProgress: () => reports++ })
    const { user, system } = process.cpuUsage(cpuBefore)
    const seconds = Math.round((performance.now() - start) / 100) / 10
    await peer.stop()
    return {
      seconds,
      cpuSeconds: Math.round((user + system) / 1e5) / 10,
      memoryBeforeMB,
      peakMemoryMB: megabytes(process.resourceUsage().maxRSS * 1024),
      longestPauseMs: Math.round(delays.max / 1e6),
      reports,
      logsMB: megabytes(sizeOf(join(directory, 'logs'))),
    }
  },

  /** The values are read from the records, and `verify` looks each entry up in the index. */
  async check() {
    const [{ PlaitDB }, { verify }] = [await import('../dist/index.js'), await import('../dist/backup/index.js')]
    assert.deepEqual(
      readdirSync(join(directory, 'logs')).filter((name) => /\.ldb$|^leveldb/.test(name)),
      [],
    )
    rmSync(join(directory, 'snapshots'), { recursive: true })
    const peer = await PlaitDB.createInstance({ directory })
    const store = await peer.eventlog('long')
    let count = 0
    for (const { payload } of store.iterator({ limit: -1 })) assert.deepEqual(payload.value, valueAt(count++))
    assert.equal(count, entries)
    assert.deepEqual(
      (await verify(peer)).flatMap(({ problems }) => problems),
      [],
    )
    const head = await store.getHeadHash()
    await peer.stop()
    return { head, count }
  },
}

if (step) console.log(JSON.stringify(await STEPS[step]()))
else {
  const path = mkdtempSync(join(tmpdir(), 'plaitdb-migration-'))
  try {
    const [written, , checked] = Object.keys(STEPS).map((name) => {
      const args = [fileURLToPath(import.meta.url), String(entries), name, path]
      const result = JSON.parse(execFileSync(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] }))
      console.log(name, result)
      return result
    })
    assert.equal(checked.head, written.head)
  } finally {
    rmSync(path, { recursive: true })
  }
}
