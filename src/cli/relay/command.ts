import type { Command } from 'commander'
import { printable } from '../../base/errors.js'
import { passesDirectory } from '../flags.js'
import { signalled } from '../input.js'
import { CertificateReload } from './certificate-reload.js'
import { addRelayFlags, optionsOf, type RelayFlags, storageFlags } from './flags.js'
import { logEvents, loggerAt, migrationLogger } from './logger.js'

const EXAMPLES = `
Examples:
  plaitdb relay --port 7420 --directory ./relay-data
  PLAITDB_TOKEN=secret plaitdb relay --host 0.0.0.0 --tls-cert cert.pem --tls-key key.pem --store-bytes 100MiB
  PLAITDB_TOKEN=secret plaitdb relay --trust-proxy loopback --postgres postgres://plaitdb@localhost/plaitdb`

const ADMISSION = ['token', 'jwt', 'owners', 'origins', 'open'] as const

/** The other commands start sooner without it. */
const loadRelay = (): Promise<typeof import('../../relay/index.js')> => import('../../relay/index.js')

async function run(flags: RelayFlags): Promise<void> {
  // Listening from the start means that a signal during start-up also ends cleanly.
  const first = signalled()
  const log = loggerAt(flags.logLevel)
  const { tlsCert: cert, tlsKey: key } = flags
  const reload = cert && key ? new CertificateReload({ cert, key }, log) : undefined
  const options = await optionsOf(flags)
  const { createRelay } = await loadRelay()
  const relay = await createRelay({ ...options, onMigrationProgress: migrationLogger(log) })
  logEvents(relay, log)
  if (options.tls) reload?.start(relay, options.tls)
  process.stdout.write(`${relay.url}\n`)
  log('info', 'listening', { url: relay.url, id: relay.id, admission: ADMISSION.filter((name) => options[name]) })
  log('info', 'draining', { signal: await first })
  reload?.stop()
  await Promise.race([relay.drain({ timeout: flags.drainMs }), signalled().then(relay.close)])
  log('info', 'stopped')
}

async function migrate(flags: { directory?: string; postgres: string; objectStore?: string }): Promise<void> {
  const { directory, postgres, objectStore } = flags
  const { migrateRelay } = await loadRelay()
  const { stores, entries, id, formerId, failures } = await migrateRelay({ directory, postgres, objectStore })
  const lines = [`Copied ${stores} stores, with ${entries} entries that the cluster lacked.`]
  if (id !== formerId) {
    lines.push(`The cluster keeps its own id, ${id}. Named rooms have moved to it.`)
    lines.push('A store that has granted the old relay write access must grant it to that id.')
  }
  process.stdout.write(`${lines.join('\n')}\n`)
  for (const { store, error } of failures) process.stderr.write(`${printable(`error: ${store}: ${error.message}`)}\n`)
  if (failures.length > 0) process.exitCode = 1
}

export function addRelayCommand(program: Command): void {
  const relay = program
    .command('relay')
    .description('store and serve the logs of other peers; prints its URL once it listens')
  passesDirectory(addRelayFlags(relay)).helpCommand(false).addHelpText('after', EXAMPLES).action(run)
  const [directory, postgres, objectStore] = storageFlags()
  relay
    .command('migrate')
    .description("copy a stopped relay's directory into a cluster's database")
    .addOption(directory)
    .addOption(postgres.makeOptionMandatory())
    .addOption(objectStore)
    .addHelpText(
      'after',
      '\nExample:\n  plaitdb relay migrate --directory ./relay-data --postgres postgres://localhost/plaitdb',
    )
    .action(migrate)
}
