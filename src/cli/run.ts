import { fail, OutputClosed } from './output.js'
import { program } from './program.js'

/**
 * Runs the command line. No module but main.ts may await it at its top level: in the bundle, code that loads on demand
 * imports from this file, and would wait for it for ever.
 */
export async function run(): Promise<void> {
  // A reader that has gone away, as `head` does, is no reason to print a stack trace. Each write hears of it.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})
  try {
    await program.parseAsync()
  } catch (error) {
    if (!(error instanceof OutputClosed)) fail(error)
  }
}
