// Finds the browsers' programs, and sees to it that none outlives the process that started it.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'

/** The path of the first of these programs that is on the PATH. */
export const findProgram = (...names) =>
  (process.env.PATH ?? '')
    .split(delimiter)
    .flatMap((directory) => names.map((name) => join(directory, name)))
    .find((path) => existsSync(path))

/**
 * Ends a detached child and its own children, when the returned function is called or when this process ends.
 * A killed process runs no exit handler, so a shell does it, which waits for its pipe from this process to close.
 */
export function supervise(child, signal = 'KILL') {
  const script = `read -r line; kill -s ${signal} -- -${child.pid}`
  const shell = spawn('sh', ['-c', script], { detached: true, stdio: ['pipe', 'ignore', 'ignore'] })
  const ended = Promise.all([once(shell, 'exit'), once(child, 'exit')])
  return async () => {
    shell.stdin.end()
    await ended
  }
}
