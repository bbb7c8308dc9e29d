// Starts a relay and the app on one server, with the relay at the path /relay.
import { homedir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { createRelay } from 'plaitdb/relay'
import { createServer } from 'vite'

const root = fileURLToPath(new URL('.', import.meta.url))
const { values: flags } = parseArgs({
  options: {
    host: { type: 'string', default: 'localhost' },
    port: { type: 'string', default: '5173' },
    // Vite serves every file of the project, and this holds the relay's key.
    directory: { type: 'string', default: join(homedir(), '.plait-notes-relay') },
  },
})

// The browser keeps its data by origin, so another port would look like an empty device.
const app = await createServer({ root, server: { host: flags.host, port: Number(flags.port), strictPort: true } })
await app.listen()
await createRelay({
  directory: flags.directory,
  server: app.httpServer,
  path: '/relay',
  origins: [...app.resolvedUrls.local, ...app.resolvedUrls.network],
  // With --host, anyone on the network. A relay on the internet needs a token instead.
  open: true,
})
app.printUrls()
