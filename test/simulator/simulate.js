import { fileURLToPath } from 'node:url'
import { run } from '../support/processes.js'

/** Runs the simulator's command to its end. */
export async function simulate(...args) {
  const simulator = run(process.execPath, [fileURLToPath(new URL('./run.js', import.meta.url)), ...args.map(String)])
  return { code: (await simulator.ended).code, output: simulator.lines.join('\n'), stderr: simulator.stderr }
}
