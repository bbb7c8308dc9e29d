// Runs the built command: on a large CSV file, and for one value.
import { deepStrictEqual } from 'node:assert'
import { spawnSync } from 'node:child_process'
import { appendFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { newDirectory } from './harness.js'
import { BATCH, keyOf, recordOf } from './workload.js'

const COMMAND = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))
const TELL_PEAK = 'data:text/javascript,process.on("exit",()=>console.error(process.resourceUsage().maxRSS*1024))'

function run(directory, ...args) {
  const start = performance.now()
  const { status, stdout, stderr } = spawnSync(process.execPath, ['--import', TELL_PEAK, COMMAND, ...args], {
    cwd: directory,
    encoding: 'utf8',
  })
  deepStrictEqual(status, 0, stderr)
  return { ms: performance.now() - start, peak: Number(stderr), stdout }
}

/** From the start of the process to its end. */
export function getOneValue() {
  const directory = newDirectory()
  run(directory, 'create', 'bench')
  run(directory, 'put', 'bench', 'key', 'value')
  const { ms, stdout } = run(directory, 'get', 'bench', 'key')
  deepStrictEqual(stdout, 'value\n')
  return { ms }
}

/** The import, and then a command that only opens its result, which shows what the documents alone take. */
export function importRows(count) {
  const directory = newDirectory()
  const file = join(directory, 'users.csv')
  const docOf = (index) => ({ _id: keyOf(index), ...recordOf(index), tags: 'a b' })
  appendFileSync(file, `${Object.keys(docOf(0))}\n`)
  for (let start = 0; start < count; start += BATCH) {
    appendFileSync(file, Array.from({ length: BATCH }, (_, at) => `${Object.values(docOf(start + at))}\n`).join(''))
  }
  const { ms, peak } = run(directory, 'import', file, '--database', 'bench', '--collection', 'users')
  const opened = run(directory, 'find', 'bench', '--collection', 'users', '--count')
  const last = run(directory, 'get', 'bench', '--collection', 'users', keyOf(count - 1), '--json')
  deepStrictEqual([Number(opened.stdout), JSON.parse(last.stdout)], [count, docOf(count - 1)])
  return { ms, peak, openMs: opened.ms, openPeak: opened.peak, file: statSync(file).size }
}
