// Damages directories at random. The cases run in a child process, so that an abort or a hang is seen, and counted.
import { fork } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { buildTemplates } from './templates.js'

const USAGE = `Usage: npm run damage -- [count] [--from N] [--templates DIRECTORY]
Runs count cases (200 by default), with the seeds from N on. Keys and times differ with each set of templates, so a run
that fails keeps its set, and --templates repeats a case on it.`
const HANG_MS = 90_000

function readArguments() {
  const options = { from: { type: 'string' }, templates: { type: 'string' } }
  const { values, positionals } = parseArgs({ options, allowPositionals: true })
  const [from, count] = [Number(values.from ?? 1), Number(positionals[0] ?? 200)]
  if (![from, count].every(Number.isInteger) || count < 1) throw new Error('A seed and a count are whole numbers')
  return { from, count, templates: values.templates }
}

let settings
try {
  settings = readArguments()
} catch (error) {
  console.error(`${error.message}\n${USAGE}`)
  process.exit(2)
}

const scratch = mkdtempSync(join(tmpdir(), 'plaitdb-damage-'))
const templates = settings.templates ?? mkdtempSync(join(tmpdir(), 'plaitdb-templates-'))
if (!settings.templates) await buildTemplates(templates)
let worker

function runCase(seed) {
  worker ??= fork(new URL('./worker.js', import.meta.url), [templates, scratch])
  return new Promise((resolve) => {
    let harm = { file: 'none' }
    const timer = setTimeout(() => worker.kill('SIGKILL'), HANG_MS)
    const end = (result) => {
      clearTimeout(timer)
      worker?.removeAllListeners('message').removeAllListeners('exit')
      resolve({ ...harm, ...result })
    }
    worker.on('message', (message) => {
      if (message.result) end(message.result)
      else harm = message.harm
    })
    worker.on('exit', (code, signal) => {
      const failure = worker.killed ? 'it hung' : `the process ended with ${signal ?? code}`
      worker = undefined
      end({ outcome: 'failed', failure })
    })
    worker.send(seed)
  })
}

const counts = {}
let failed = 0
for (let seed = settings.from; seed < settings.from + settings.count; seed++) {
  const { file, kind, detail, where, outcome, failure } = await runCase(seed)
  counts[file] ??= { harmless: 0, reported: 0, lost: 0, failed: 0 }
  counts[file][outcome]++
  if (failure) console.log(`Seed ${seed} failed (${where}; ${file}, ${kind} ${detail}): ${failure}`)
  if (failure) failed++
}
worker?.kill()
rmSync(scratch, { recursive: true, force: true })
console.table(counts)
console.log('"reported" lost no write. "lost" was reported too, and lacked writes until a peer sent them.')
console.log(`${settings.count} cases, ${failed} failed`)
if (failed > 0) console.log(`Repeat one with: npm run damage -- 1 --from SEED --templates ${templates}`)
else if (!settings.templates) rmSync(templates, { recursive: true })
process.exitCode = Number(failed > 0)
