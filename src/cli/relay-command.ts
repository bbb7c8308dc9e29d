import { type Command, InvalidArgumentError, Option } from 'commander'
import { printable } from '../base/errors.js'
import { createRelay } from '../relay/index.js'
import type { Durability } from '../storage/storage.js'

interface RelayFlags {
  port: number
  host: string
  directory: string
  token?: string
  peer?: string[]
  durability: Durability
}

function parsePort(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) <= 65_535) return Number(text)
  throw new InvalidArgumentError('A port is a number from 0 to 65535.')
}

async function run({ peer: peers, ...flags }: RelayFlags): Promise<void> {
  // Listening from the start means that a signal during start-up also ends cleanly.
  const signalled = new Promise((resolve) => {
    for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, resolve)
  })
  const relay = await createRelay({ ...flags, peers })
  const warn = (text: string): unknown => process.stderr.write(`${printable(text)}\n`)
  relay.events.on('error', ({ code, message }) => warn(`${code}: ${message}`))
  relay.events.on('rejected', (address, { code, message }) =>
    warn(`Refused a pack for ${address} (${code}): ${message}`),
  )
  process.stdout.write(`${relay.url}\n`)
  await signalled
  await relay.close()
}

export function addRelayCommand(program: Command): void {
  const collect = (url: string, urls: string[] = []): string[] => [...urls, url]
  program
    .command('relay')
    .description('store and serve the logs of other peers; prints its URL once it listens')
    .option('--port <number>', 'port to listen on; 0 picks a free one', parsePort, 7420)
    .option('--host <address>', 'address to listen on', '127.0.0.1')
    .option('--directory <path>', 'where logs are kept', './plaitdb-relay')
    .addOption(new Option('--token <secret>', 'peers must add ?token=<secret> to the URL').env('PLAITDB_TOKEN'))
    .option('--peer <url>', 'another relay to sync with; may be repeated', collect)
    .addOption(
      new Option('--durability <level>', 'what an acknowledged write survives: a power cut, or a killed process')
        .choices(['fsync', 'process'])
        .default('fsync'),
    )
    .addHelpText('after', '\nExample:\n  plaitdb relay --port 7420 --directory ./relay-data')
    .action(run)
}
