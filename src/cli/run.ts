import { fail, OutputClosed } from './output.js'
import { program } from './program.js'

// A reader that has gone away, as `head` does, is no reason to print a stack trace. Each write hears of it.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})

try {
  await program.parseAsync()
} catch (error) {
  if (!(error instanceof OutputClosed)) fail(error)
}
