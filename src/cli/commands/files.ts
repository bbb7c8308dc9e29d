import { basename } from 'node:path'
import type { Command } from 'commander'
import { describe, hasCode, mistake, PlaitError } from '../../base/errors.js'
import { sizeText } from '../../base/options/byte-sizes.js'
import type { FileInfo, FileRef, Files } from '../../files/index.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import type { Store } from '../../stores/store.js'
import { parseTarget } from '../../transport/target.js'
import { withSink, withSource } from '../files.js'
import { addCommand, addGroup, duration, type NetworkFlags, peerFlag, timeoutFlag, whole } from '../flags.js'
import { findStore, openStore, withPeer } from '../local-peer.js'
import { connectOnce, loadFiles, syncFiles, syncFully } from '../network.js'
import { answer, counted, note, print, printJsonArray, showProgress, timeOf, warn } from '../output.js'
import { printTable } from '../print-table.js'
import { routeOf } from '../routes.js'

/** How much of an id the table shows, and the least that names a file. */
const SHOWN_ID = 12
const LEAST_ID = 6

interface Opened {
  peer: PlaitDB
  store: Store
  files: Files
}

function withFiles<T>(given: string, flags: NetworkFlags, work: (opened: Opened) => Promise<T>): Promise<T> {
  for (const url of flags.peer ?? []) parseTarget(url)
  return withPeer(flags, { online: true }, async (peer) => {
    const store = await openStore(peer, await findStore(peer, given), flags)
    return work({ peer, store, files: (await loadFiles()).filesOf(store) })
  })
}

/** One peer at a time, so that each of them gets everything. */
async function syncWithGiven({ peer, store }: Opened, flags: NetworkFlags): Promise<void> {
  if (!flags.peer) return
  const route = await routeOf(peer, store.address.root, flags)
  for (const url of flags.peer) {
    await connectOnce(peer, url, flags, route)
    await route.synced?.()
    // The files go first, since a removal may make the room that the entries need.
    await syncFiles(peer, store)
    await syncFully(peer, store, flags)
    await peer.hangUp(url)
  }
}

/** A file is given by its reference as JSON, by the start of its id, or by its name. */
function refIn(infos: readonly FileInfo[], given: string): FileRef {
  const byId = given.length >= LEAST_ID ? infos.filter(({ ref }) => ref.id.startsWith(given)) : []
  const found = [...new Set([...byId, ...infos.filter(({ ref }) => ref.name === given)])]
  if (found.length === 1) return found[0].ref
  if (found.length > 1) {
    const ids = found.slice(0, 10).map(({ ref }) => ref.id.slice(0, SHOWN_ID))
    throw mistake(`${found.length} files match ${describe(given)}. Give one of their ids: ${ids.join(', ')}`)
  }
  try {
    if (given.startsWith('{')) return JSON.parse(given)
  } catch {
    throw mistake(`${describe(given)} is neither a file's name nor a reference as JSON`)
  }
  throw new PlaitError(
    'NOT_FOUND',
    `No file ${describe(given)} is listed here. "plaitdb files list" shows those that are`,
  )
}

function put(given: string, paths: string[], flags: NetworkFlags & { name?: string; type?: string }): Promise<void> {
  if (flags.name !== undefined && paths.length > 1) throw mistake('--name is for one file')
  return withFiles(given, flags, async (opened) => {
    const { lookup } = await import('mrmime')
    for (const path of paths) {
      const name = flags.name ?? (path === '-' ? '' : basename(path))
      const type = flags.type ?? (name.includes('.') ? lookup(name) : undefined)
      const ref = await withSource(path, ({ chunks, size }) =>
        opened.files.put(chunks(), { name, type, onProgress: (done) => showProgress('Storing', done, size) }),
      )
      // Each is printed as it is stored, so that a later failure does not hide it.
      await answer(flags, ref, ref.id)
    }
    await syncWithGiven(opened, flags)
  })
}

function get(
  given: string,
  file: string,
  output: string,
  flags: NetworkFlags & { start?: number; end?: number },
): Promise<void> {
  if (output === '-' && process.stdout.isTTY)
    throw mistake('A file may not be text. Give a path for it, or redirect the output')
  return withFiles(given, flags, async ({ peer, store, files }) => {
    const find = async (): Promise<FileRef> => refIn(await files.list(), file)
    const known = await find().catch((error: unknown) =>
      hasCode(error, 'NOT_FOUND') ? undefined : Promise.reject(error),
    )
    if (!known || (await files.status(known)).localBytes < known.size || flags.peer) {
      const route = await routeOf(peer, store.address.root, flags)
      await Promise.all(route.urls.map((url) => connectOnce(peer, url, flags, route).catch(warn)))
    }
    const ref = await find()
    const { start, end } = flags
    const timeout = peer.status === 'online' ? flags.timeout : 0
    const stream = files.stream(ref, { start, end, timeout, onProgress: showProgress.bind(null, 'Fetching') })
    await withSink(output, async (sink) => {
      for await (const bytes of stream as unknown as AsyncIterable<Uint8Array>) await sink(bytes)
    })
    if (output !== '-' && flags.json) await answer(flags, ref)
  })
}

function list(given: string, flags: NetworkFlags & { unreferenced?: boolean; olderThan?: number }): Promise<void> {
  if (flags.olderThan !== undefined && !flags.unreferenced) throw mistake('--older-than is for --unreferenced')
  return withFiles(given, flags, async (opened) => {
    const { files } = opened
    await syncWithGiven(opened, flags)
    const infos = await (flags.unreferenced ? files.unreferenced({ olderThan: flags.olderThan }) : files.list())
    if (flags.json) return printJsonArray(infos.map((info) => ({ ...info, added: timeOf(info.added.getTime()) })))
    const whereOf = ({ local, uploaded }: FileInfo): string => (uploaded ? (local ? 'here' : 'elsewhere') : 'only here')
    await printTable(
      ['ID', 'SIZE', 'ADDED', 'WHERE', 'TYPE', 'NAME'],
      infos.map((info) => {
        const { id, size, type, name } = info.ref
        return [id.slice(0, SHOWN_ID), sizeText(size), timeOf(info.added.getTime()), whereOf(info), type, name]
      }),
    )
  })
}

function remove(given: string, named: string[], flags: NetworkFlags): Promise<void> {
  return withFiles(given, flags, async (opened) => {
    const infos = await opened.files.list()
    const refs = [...new Map(named.map((file) => refIn(infos, file)).map((ref) => [ref.id, ref])).values()]
    for (const ref of refs) await opened.files.remove(ref)
    await (flags.json ? printJsonArray(refs.map(({ id }) => id)) : print(`Removed ${counted(refs.length, 'file')}`))
    if (!flags.peer && !flags.json) note('Other devices and relays free their copies after the next "plaitdb sync".')
    await syncWithGiven(opened, flags)
  })
}

export function addFileCommands(program: Command): void {
  const files = addGroup(
    program,
    'files',
    "put, get, list and remove a store's photos, recordings and other files",
    'files put notes photo.jpg',
  )
  const add = (usage: string, description: string, fallback: string | undefined, ...examples: string[]): Command =>
    addCommand(files, usage, description, ...examples.map((example) => `files ${example}`))
      .addOption(peerFlag(fallback))
      .addOption(timeoutFlag())
  const LATER = 'none; "plaitdb sync" does it later'
  add('put <store> <paths...>', 'store files, or "-", and print their ids', LATER, 'put notes photo.jpg')
    .option('--name <text>', "the default is the path's last part")
    .option('--type <media type>', "the default follows the name's extension")
    .action(put)
  add(
    'get <store> <file>',
    'write a file, by its id or name, to a path or to "-"',
    undefined,
    'get notes photo.jpg copy.jpg',
  )
    .argument('[path]', 'where to write it', '-')
    .option('--start <byte>', 'the first byte', whole)
    .option('--end <byte>', 'the byte after the last', whole)
    .action(get)
  add('list <store>', 'list the files that this device knows of', 'none', 'list notes', 'list notes --unreferenced')
    .option('--unreferenced', 'only those that nothing in the store names')
    .option('--older-than <time>', 'leave out newer files, whose documents may be on their way (default: 1d)', duration)
    .action(list)
  add(
    'remove <store> <files...>',
    'remove files for good, from every device and relay',
    LATER,
    'remove notes photo.jpg',
  ).action(remove)
}
