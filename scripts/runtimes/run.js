import { execFile } from 'node:child_process'
import { promisify } from 'node:util'

/** Keeps each tool from calling its maker. */
export const env = {
  ...process.env,
  NEXT_TELEMETRY_DISABLED: '1',
  DENO_NO_UPDATE_CHECK: '1',
  DO_NOT_TRACK: '1',
  NO_COLOR: '1',
}

/** Runs a program to its end, and gives `{ stdout, stderr }`. One that fails or hangs rejects, with what it printed. */
export const run = (cwd, program, ...args) =>
  promisify(execFile)(program, args, { cwd, env, timeout: 300_000, killSignal: 'SIGKILL' })
