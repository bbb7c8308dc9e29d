import { spawn } from 'node:child_process'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { inject, onTestFinished } from 'vitest'
import { until } from './world.js'

const built = (path) => new URL(`../../dist/${path}`, import.meta.url)

/** These are test code, so they get the workers' V8 flags. All else runs as it would for a user. */
const DRIVERS = ['simulator', 'damage'].map((name) => fileURLToPath(new URL(`../${name}/run.js`, import.meta.url)))

/** Runs a command, keeping the whole lines of its output. */
export function run(command, args, options = {}) {
  const flags = DRIVERS.includes(args[0]) ? inject('v8Flags') : []
  const child = spawn(command, [...flags, ...args], { stdio: ['pipe', 'pipe', 'pipe'], ...options })
  const running = { child, lines: [], stderr: '', done: false }
  createInterface({ input: child.stdout }).on('line', (line) => running.lines.push(line))
  child.stderr.on('data', (text) => {
    running.stderr += text
  })
  running.ended = new Promise((resolve) => {
    child.on('close', (code, signal) => {
      running.done = true
      resolve({ code, signal })
    })
  })
  running.kill = (signal = 'SIGKILL') => {
    child.kill(signal)
    return running.ended
  }
  running.line = async (index) => {
    await until(() => running.lines.length > index || running.done)
    if (running.lines.length <= index) throw new Error(`The process ended early: ${running.stderr}`)
    return running.lines[index]
  }
  onTestFinished(() => running.kill())
  return running
}

/** Node's arguments for a module body that has the built package's exports, and `input`, in scope. */
export function scriptArguments(body, input) {
  const source = `
    import { writeSync } from 'node:fs'
    import { PlaitDB, Identity } from '${built('index.js')}'
    import { createRelay } from '${built('relay/index.js')}'
    const input = ${JSON.stringify(input ?? {})}
    const print = (text) => writeSync(1, text + '\\n')
    ${body}`
  return ['--expose-gc', '--input-type=module', '--eval', source]
}

export const runScript = (body, input) => run(process.execPath, scriptArguments(body, input))

export const COMMAND = fileURLToPath(built('cli/main.js'))

export const runCommand = (args, options) => run(process.execPath, [COMMAND, ...args], options)
