// A real MongoDB on loopback, in a directory of its own.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { MongoClient } from 'mongodb'
import { freePort } from '../../../scripts/postgres/server.js'

const program = process.env.MONGOD ?? 'mongod'

export const hasMongod = () => spawnSync(program, ['--version']).status === 0

export async function startMongod() {
  const directory = mkdtempSync(join(tmpdir(), 'plaitdb-mongod-'))
  const port = await freePort()
  const flags = ['--dbpath', directory, '--port', port, '--bind_ip', '127.0.0.1', '--nounixsocket', '--quiet']
  const parameters = ['enableTestCommands=1', 'internalQueryFrameworkControl=forceClassicEngine']
  const server = spawn(program, [...flags, ...parameters.map((each) => `--setParameter=${each}`)], { stdio: 'ignore' })
  const ended = once(server, 'exit')
  const client = new MongoClient(`mongodb://127.0.0.1:${port}`, {
    directConnection: true,
    ignoreUndefined: true,
    enableUtf8Validation: false,
  })
  const kill = () => server.kill('SIGKILL')
  process.once('exit', kill)
  const stop = async () => {
    await client.close()
    process.off('exit', kill)
    kill()
    await ended.catch(() => {})
    rmSync(directory, { recursive: true })
  }
  try {
    await Promise.race([
      client.connect(),
      ended.then(([code]) => Promise.reject(new Error(`mongod ended with ${code}`))),
    ])
    // The optimizer moves and drops expressions, and their errors with them. Without it, stages run as they are written.
    await client.db('admin').command({ configureFailPoint: 'disablePipelineOptimization', mode: 'alwaysOn' })
    const { version } = await client.db('admin').command({ buildInfo: 1 })
    return { db: client.db('differential'), version, stop }
  } catch (error) {
    await stop()
    throw error
  }
}
