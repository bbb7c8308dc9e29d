// A Hocuspocus server with SQLite and its defaults, for `npm run load`. It prints its URL, as a relay does.
import { join } from 'node:path'
import { SQLite } from '@hocuspocus/extension-sqlite'
import { Server } from '@hocuspocus/server'

const extensions = [new SQLite({ database: join(process.argv[2], 'documents.sqlite') })]
const server = new Server({ address: '127.0.0.1', port: 0, quiet: true, extensions })
await server.listen()
console.log(`ws://127.0.0.1:${server.address.port}`)
