import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { buffer, text } from 'node:stream/consumers'
import { expect } from 'vitest'
import { COMMAND, runCommand } from '../processes.js'
import { directory } from '../world.js'

/** A device that is used through the built command. Its files are named from `cwd`. */
export function terminal(environment = {}) {
  const cwd = directory()
  const env = { ...process.env, ...environment }
  const run = async (args, input = '') => {
    const child = spawn(process.execPath, [COMMAND, ...args], { cwd, env })
    child.stdin.on('error', () => {}).end(input)
    const [bytes, stderr, [code]] = await Promise.all([buffer(child.stdout), text(child.stderr), once(child, 'close')])
    return { code, bytes, stdout: bytes.toString(), stderr }
  }
  const ok = async (...args) => {
    const { code, stdout, stderr } = await run(args)
    expect(code, stderr).toBe(0)
    return stdout.trimEnd()
  }
  return {
    cwd,
    path: join(cwd, 'plaitdb'),
    run,
    ok,
    json: async (...args) => JSON.parse(await ok(...args, '--json')),
    /** Resolves to what it said, which must be all on standard error, and no stack trace. */
    async fails(...args) {
      const { code, stdout, stderr } = await run(args)
      expect({ code, stdout, stderr }).toEqual({ code: 1, stdout: '', stderr: expect.not.stringMatching(/^\s+at /m) })
      return stderr
    },
    start: (...args) => runCommand(args, { cwd, env }),
    file(name, contents) {
      writeFileSync(join(cwd, name), contents)
      return name
    },
  }
}
