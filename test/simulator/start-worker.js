import { fork } from 'node:child_process'

const LONGEST_SEED_MS = 120_000
/** By default V8 spends much of a run on compiling, and on collecting young objects. */
const V8_FLAGS = ['--max-inlined-bytecode-size-cumulative=200', '--max-semi-space-size=64', '--single-threaded-gc']

/** A process that runs one seed at a time. `run` rejects if the process dies, or the seed never ends. */
export function startWorker(settings) {
  const execArgv = [...process.execArgv, ...V8_FLAGS]
  const worker = fork(new URL('./worker.js', import.meta.url), [JSON.stringify(settings)], { execArgv })
  const exited = new Promise((resolve) => worker.once('exit', resolve))
  const answer = () => Promise.race([new Promise((resolve) => worker.once('message', resolve)), exited.then(() => {})])
  const ready = answer()
  return {
    async run(seed, rule) {
      const watchdog = setTimeout(() => worker.kill('SIGKILL'), LONGEST_SEED_MS)
      if (await ready) worker.send({ seed, rule })
      const result = await answer()
      clearTimeout(watchdog)
      if (!result) throw new Error(`A worker died or hung, on seed ${seed}`)
      return result
    },
    async stop() {
      await ready
      if (worker.connected) worker.disconnect()
      await exited
    },
  }
}
