// Starts a relay, and serves the app with that relay behind its path /relay.
import { homedir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { createRelay } from 'plaitdb/relay'
import { createLogger, createServer } from 'vite'

const root = fileURLToPath(new URL('.', import.meta.url))
const { values: flags } = parseArgs({
  options: {
    host: { type: 'string', default: 'localhost' },
    port: { type: 'string', default: '5173' },
    // Vite serves every file of the project, and this holds the relay's key.
    directory: { type: 'string', default: join(homedir(), '.plait-notes-relay') },
  },
})

const relay = await createRelay({ directory: flags.directory, port: 0 })
const proxy = { '/relay': { target: relay.url, ws: true } }
const logger = createLogger()
// A browser that quits resets its socket, which is no fault.
const error = (message, options) => options?.error?.code === 'ECONNRESET' || logger.error(message, options)
// The browser keeps its data by origin, so another port would look like an empty device.
const app = await createServer({
  root,
  customLogger: { ...logger, error },
  server: { host: flags.host, port: Number(flags.port), strictPort: true, proxy },
})
await app.listen()
app.printUrls()
