// Loads relays that it starts on loopback, and prints Markdown tables. It fails if one dies, or a write does not arrive.
import { availableParallelism, cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { installPeers } from '../bench/harness.js'
import { connections } from './connections.js'
import { fanOut } from './fan-out.js'
import { limits } from './limits.js'
import { HEAP_MB } from './servers.js'

const { values: flags } = parseArgs({
  options: {
    runs: { type: 'string', default: '3' },
    only: { type: 'string', default: '' },
    rows: { type: 'string', default: '' },
  },
})
const isChosen = (name) => new RegExp(flags.rows).test(name)
const PARTS = { connections, 'fan-out': () => fanOut(Number(flags.runs), isChosen), limits: () => limits(isChosen) }

if (process.platform !== 'linux')
  throw new Error("The load run reads a server's memory and CPU time from Linux's /proc")
installPeers('@hocuspocus/server')
console.log(
  `${availableParallelism()} cores of ${cpus()[0].model.trim()}, Node ${process.version}, relays with a heap of ${HEAP_MB} MB`,
)
for (const [name, part] of Object.entries(PARTS)) if (new RegExp(flags.only).test(name)) await part()
