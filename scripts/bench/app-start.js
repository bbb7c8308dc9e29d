// Times the scripts in `apps`, from the start of the process to its answer.
import { deepStrictEqual } from 'node:assert'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { filled } from './collections.js'
import { newDirectory } from './harness.js'
import { docOf, ENTRIES, median, spread } from './workload.js'

const TURNS = 31

const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url))

/** The scripts import packages by name, so they run in a project that has those installed. */
function newProject() {
  const project = newDirectory()
  cpSync(pathOf('apps'), project, { recursive: true })
  writeFileSync(join(project, 'package.json'), '{ "type": "module" }')
  mkdirSync(join(project, 'node_modules'))
  symlinkSync(pathOf('../..'), join(project, 'node_modules/plaitdb'))
  symlinkSync(pathOf('../../node_modules/@photostructure'), join(project, 'node_modules/@photostructure'))
  return project
}

async function answerMs(script, directory, doc) {
  const start = performance.now()
  const child = spawn(process.execPath, [script, directory, doc.name], { stdio: ['ignore', 'pipe', 'inherit'] })
  let ms
  let answer
  createInterface(child.stdout).once('line', (line) => {
    ms = performance.now() - start
    answer = JSON.parse(line)
  })
  const [code] = await once(child, 'close')
  deepStrictEqual([code, answer], [0, [doc]])
  return ms
}

export async function appStart() {
  const project = newProject()
  const times = { plaitdb: [], sqlite: [] }
  for (let turn = 0; turn < TURNS; turn++) {
    for (const system of Object.keys(times)) {
      const { directory } = await filled(system, ENTRIES)
      times[system].push(await answerMs(join(project, `${system}.js`), directory, docOf(spread(turn, ENTRIES))))
    }
  }
  return { plaitdb: median(times.plaitdb), sqlite: median(times.sqlite) }
}
