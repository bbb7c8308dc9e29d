import { type Command, Option } from 'commander'
import { platform } from '#platform'
import type { BackupOptions, Progress, Verified } from '../../backup/index.js'
import { describe, mistake } from '../../base/errors.js'
import { looksLikeAddress, tryParseAddress } from '../../log/format/address.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import type { Storage } from '../../storage/storage.js'
import { parseTarget } from '../../transport/target.js'
import { withSink, withSource, withTemporaryDirectory } from '../files.js'
import { addCommand, type Flags, type NetworkFlags, peerFlag, timeoutFlag } from '../flags.js'
import { findStore, isScoped, loadAccount, loadType, withPeer } from '../local-peer.js'
import { connectOnce } from '../network.js'
import { counted, explained, fail, note, print, printJsonArray, showProgress, warn } from '../output.js'
import { printTable } from '../print-table.js'
import { routeOf, routeOfAll } from '../routes.js'

const loadBackups = (): Promise<typeof import('../../backup/index.js')> => import('../../backup/index.js')

const progressOf = (label: string): Progress => showProgress.bind(null, label)

/** A store whose manifest is damaged has only its root. */
const nameOf = (address: string): string => tryParseAddress(address)?.path ?? address
const rootOf = (address: string): string => tryParseAddress(address)?.root ?? address

const byName = <Row extends { address: string }>(rows: Row[]): Row[] =>
  rows.sort((left, right) => nameOf(left.address).localeCompare(nameOf(right.address)))

/** Each row starts with its count of files, which makes a last column if any store has files. */
function printWithFiles(
  header: string[],
  rows: [files: number | undefined, ...cells: (string | number)[]][],
): Promise<unknown> {
  const hasFiles = rows.some(([files]) => files !== undefined)
  return printTable(
    hasFiles ? [...header, 'FILES'] : header,
    rows.map(([files = 0, ...cells]) => (hasFiles ? [...cells, files] : cells)),
  )
}

async function addressesOf(peer: PlaitDB, names: readonly string[]): Promise<string[] | undefined> {
  if (names.length === 0) return undefined
  return Promise.all(names.map(async (name) => (looksLikeAddress(name) ? name : (await findStore(peer, name)).address)))
}

interface BackupFlags extends NetworkFlags {
  allowDamage?: boolean
  files?: BackupOptions['files']
}

function backup(file: string, names: string[], flags: BackupFlags): Promise<void> {
  if (file === '-' && process.stdout.isTTY) throw mistake('A backup is not text. Give a file, or redirect the output')
  const { allowDamage, files = flags.peer && 'all' } = flags
  if ((files === 'all') !== (flags.peer !== undefined)) throw mistake('--files all and --peer go together')
  return withPeer(flags, { online: files === 'all' }, async (peer) => {
    const [library, stores] = [await loadBackups(), await addressesOf(peer, names)]
    const route = flags.peer && (await routeOfAll(peer, stores, flags))
    for (const url of flags.peer ?? []) await connectOnce(peer, url, flags, route)
    const options = { stores, onProgress: progressOf('Backing up'), allowDamage, files }
    const results = byName(await withSink(file, (sink) => library.backup(peer, sink, options)))
    for (const { damage } of results) if (damage) warn(damage)
    for (const { address, files: counts } of results) {
      if (!counts?.missing) continue
      const cure = flags.peer ? 'No peer in reach has them' : 'Give a --peer to fetch them from'
      warn(`The backup lacks ${counted(counts.missing, 'file')} of ${describe(nameOf(address))}. ${cure}`)
    }
    if (file === '-') return
    if (flags.json)
      return printJsonArray(results.map(({ damage, ...rest }) => ({ ...rest, damaged: damage !== undefined })))
    await printWithFiles(
      ['STORE', 'ENTRIES'],
      results.map(({ address, entries, files: counts }) => [counts?.included, nameOf(address), entries]),
    )
    const use = results.some((result) => result.private)
      ? 'to write to these stores, and to read the private ones'
      : 'to write to these stores'
    note(`The backup does not hold identity.key. Keep a copy of that too: it is needed ${use}.`)
  })
}

function restore(file: string, flags: Flags): Promise<void> {
  return withSource(file, (source) =>
    withPeer(flags, { creates: true }, async (peer) => {
      const library = await loadBackups()
      const results = byName(await library.restore(peer, source.chunks(), { onProgress: progressOf('Restoring') }))
      for (const { address } of results.filter(({ readable }) => !readable)) {
        const cure = (await isScoped(peer, address))
          ? '"plaitdb account recover" makes it one'
          : "Put a member's identity.key in its directory, or use --password"
        warn(`${describe(nameOf(address))} is private, and this device is no member. ${cure}`)
      }
      if (flags.json) return printJsonArray(results)
      await printWithFiles(
        ['STORE', 'ENTRIES', 'NEW'],
        results.map(({ address, entries, added, files }) => [files?.included, nameOf(address), entries, added]),
      )
    }),
  )
}

async function printVerified(results: readonly Verified[]): Promise<void> {
  const resultOf = ({ problems, repaired }: Verified): string =>
    problems.length > 0 ? 'DAMAGED' : repaired.length > 0 ? 'repaired' : 'sound'
  await printWithFiles(
    ['STORE', 'ENTRIES', 'SNAPSHOT', 'RESULT'],
    results.map((result) => [result.files, nameOf(result.address), result.entries, result.snapshot, resultOf(result)]),
  )
  for (const { address, problems, repaired, rewritten } of results) {
    const lines = [...repaired.map(({ message }) => `${message} (repaired)`), ...problems.map(({ message }) => message)]
    if (rewritten) lines.push(`${counted(rewritten, 'write was', 'writes were')} written anew`)
    if (lines.length > 0) await print('', `${address}:`, ...lines.map((line) => `  ${explained(new Error(line))}`))
  }
}

interface VerifyFlags extends NetworkFlags {
  repair?: boolean
  rewrite?: boolean
}

/** Peers are dialed only once something needs them, and only those of the damaged stores. */
async function check(
  peer: PlaitDB,
  stores: string[] | undefined,
  scratch: Storage,
  flags: VerifyFlags,
): Promise<Verified[]> {
  const { verify } = await loadBackups()
  const options = { scratch, onProgress: progressOf('Verifying') }
  const results = byName(await verify(peer, { ...options, stores }))
  for (const [at, { address, problems }] of flags.repair ? results.entries() : []) {
    if (problems.length === 0) continue
    const isAtStake = problems.some(({ part }) => part === 'entries' || part === 'manifest')
    const route = (isAtStake && (await routeOf(peer, rootOf(address), flags).catch(warn))) || undefined
    const urls = route?.urls ?? []
    await Promise.all(urls.map((url) => connectOnce(peer, url, flags, route).catch(warn)))
    const timeout = peer.status === 'online' ? flags.timeout : 0
    ;[results[at]] = await verify(peer, {
      ...options,
      stores: [`/plaitdb/${rootOf(address)}/-`],
      repair: true,
      rewrite: flags.rewrite,
      timeout,
    })
    for (const url of urls) await peer.hangUp(url)
  }
  return results
}

function verify(names: string[], flags: VerifyFlags): Promise<void> {
  const repair = flags.repair || flags.rewrite || flags.peer !== undefined
  for (const url of flags.peer ?? []) parseTarget(url)
  return withPeer(flags, { online: repair }, async (peer) => {
    for (const { type } of await peer.listStores()) await loadType(type)
    // Without the account's keys, the snapshots of its stores go unchecked.
    await (await loadAccount()).openAccount(peer).catch(warn)
    const stores = await addressesOf(peer, names)
    const results = await withTemporaryDirectory(async (path) => {
      const scratch = await platform.openStorage(path)
      return check(peer, stores, scratch, { ...flags, repair }).finally(() => scratch.close())
    })
    const damaged = results.filter(({ problems }) => problems.length > 0).length
    const cure = repair ? 'Give a --peer that has the rest, or restore a backup' : 'Run it again with --repair'
    // A reader that leaves early must not turn damage into success.
    if (damaged > 0) process.exitCode = 1
    await (flags.json ? printJsonArray(results) : printVerified(results))
    if (damaged > 0) fail(`${counted(damaged, 'store is', 'stores are')} damaged. ${cure}`)
  })
}

export function addBackupCommands(program: Command): void {
  addCommand(
    program,
    'backup <file> [stores...]',
    'write whole logs and their files to a CAR file, or to "-"; private stores stay encrypted',
    'backup all.car',
    'backup notes.car notes',
  )
    .option('--allow-damage', 'back up the intact part of a damaged store')
    .addOption(
      new Option('--files <which>', 'which files to include (default: local, or all with --peer)').choices([
        'local',
        'all',
        'none',
      ]),
    )
    .addOption(peerFlag('none; it is for fetching the files that are not on this device'))
    .addOption(timeoutFlag())
    .action(backup)
  addCommand(program, 'restore <file>', 'verify a backup, and merge it into what is here', 'restore all.car').action(
    restore,
  )
  addCommand(
    program,
    'verify [stores...]',
    'check every hash, signature, access rule and snapshot',
    'verify',
    'verify notes --repair --peer ws://127.0.0.1:7420',
  )
    .addOption(peerFlag())
    .addOption(timeoutFlag())
    .option('--repair', 'rebuild what can be, and refill the rest from peers; --peer implies it')
    .option('--rewrite', 'repair, give up what no peer has, and write anew what this device built on it')
    .action(verify)
}
