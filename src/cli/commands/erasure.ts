import { createInterface } from 'node:readline/promises'
import { type Command, InvalidArgumentError } from 'commander'
import { describe, mistake, PlaitError } from '../../base/errors.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import type { CheckpointInfo, Compacted, Erased, EraseOptions } from '../../stores/checkpoints/types.js'
import type { Store } from '../../stores/store.js'
import type { DocumentStore } from '../../stores/types/docstore.js'
import type { FeedStore } from '../../stores/types/feed.js'
import type { KeyValueStore } from '../../stores/types/keyvalue.js'
import { addCommand, collectionFlag, duration, type Flags, pruneAfterFlag } from '../flags.js'
import { fullHash, numberOrText, shortHash, shortId } from '../input.js'
import { collectionOf, replicaOf, withStore, wrongType } from '../local-peer.js'
import { answer, counted, jsonOf, note, printJsonArray, timeOf } from '../output.js'
import { printTable } from '../print-table.js'

interface DestructiveFlags extends Flags {
  dryRun?: boolean
  yes?: boolean
}

interface EraseFlags extends DestructiveFlags {
  collection?: string
  files?: boolean
}

interface CompactFlags extends DestructiveFlags {
  before?: Date
  giveUpMissing?: boolean
}

interface CheckpointsFlags extends Flags {
  cancel?: string
  renew?: string
  force?: boolean
}

interface Eraser {
  run(options: EraseOptions): Promise<Erased>
  /** Set if some write is known to have one of the ids. Otherwise only a dry run can tell. */
  isFound: boolean
}

function timeOrAge(text: string): Date {
  if (/^[\d.]+[a-z]+$/.test(text)) return new Date(Date.now() - duration(text))
  const date = new Date(
    /^\d{4}-\d\d-\d\d(T\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d))?$/.test(text) ? text : Number.NaN,
  )
  // `Date` takes 30 February for a day in March.
  if (!Number.isNaN(date.getTime()) && new Date(text.slice(0, 10)).toISOString().startsWith(text.slice(0, 10)))
    return date
  throw new InvalidArgumentError('Give an age, as in 90d, or a time, as in 2026-01-31 or 2026-01-31T12:00Z.')
}

async function confirm(question: string): Promise<void> {
  if (!process.stdin.isTTY)
    throw mistake(`${question} That cannot be asked without a terminal, so give --yes or --dry-run`)
  const terminal = createInterface({ input: process.stdin, output: process.stderr })
  const closed = new Promise<string>((resolve) => terminal.once('close', () => resolve('')))
  const reply = await Promise.race([terminal.question(`${question} Type "yes" to go on: `).catch(() => ''), closed])
  terminal.close()
  if (reply.trim().toLowerCase() !== 'yes') throw new PlaitError('ABORTED', 'Nothing was changed')
}

function effectText({ entries, bytes, unread, files = [] }: Compacted & { files?: string[] }): string {
  const parts = [`${counted(bytes, 'byte')} of ${counted(entries, 'write')}`]
  if (files.length > 0) parts.push(counted(files.length, 'file'))
  return parts.join(' and ') + (unread > 0 ? ` (${counted(unread, 'write')} cannot be read here)` : '')
}

/** Shows what `run` would do, asks, and does it. A dry run costs as much as the work, so `--yes` makes none. */
async function destroy(
  store: Store,
  flags: DestructiveFlags,
  what: string,
  run: (dryRun: boolean) => Promise<Compacted>,
): Promise<void> {
  const planned = flags.dryRun || !flags.yes ? await run(true) : undefined
  if (planned && flags.dryRun)
    return void (await answer(flags, planned, `To ${what} would remove ${effectText(planned)}.`))
  if (planned?.entries) await confirm(`To ${what} removes ${effectText(planned)} from every device.`)
  const done = planned?.entries === 0 ? planned : await run(false)
  if (!done.hash) return void (await answer(flags, done, 'There is nothing to remove.'))
  await answer(flags, done, `Checkpoint ${shortHash(done.hash)} removes ${effectText(done)}.`)
  const name = describe(store.address.path)
  note(`Sync ${name} to tell its peers. Each frees the bytes after its grace period.`)
  if (flags.pruneAfter === undefined)
    note('Here they stay until an app prunes them, or a command that is given --prune-after, such as "checkpoints".')
}

/** Whether a keyvalue store, a docstore or a feed has this id now. */
function shows(store: Store, id: string): boolean {
  if (store.type === 'docstore') return id !== '' && (store as DocumentStore).get(id).length > 0
  if (store.type === 'feed') return (store as FeedStore).get(id) !== undefined
  return store.type === 'keyvalue' && (store as KeyValueStore).get(id) !== undefined
}

async function eraserOf(store: Store, peer: PlaitDB, keys: string[], flags: EraseFlags): Promise<Eraser> {
  const collection = await collectionOf(store, flags.collection)
  if (collection) {
    // A key is the first of these that has a history: its number, its text, or the text within its quotes.
    const idOf = async (key: string): Promise<string | number | undefined> => {
      for (const id of [numberOrText(key), key, key.replace(/^"(.*)"$/s, '$1')])
        if ((await collection.history(id, { limit: 1 })).length > 0) return id
      return undefined
    }
    const found = await Promise.all(keys.map(idOf))
    const ids = found.map((id, at) => id ?? numberOrText(keys[at]))
    return { run: (options) => collection.erase(ids, options), isFound: found.some((id) => id !== undefined) }
  }
  const { erase } = store as Store & { erase?(ids: string[], options: EraseOptions): Promise<Erased> }
  if (!erase) throw wrongType(store, 'erase', 'a database, a keyvalue store, a docstore or a feed')
  const ids =
    store.type === 'feed' ? await Promise.all(keys.map((key) => fullHash(replicaOf(peer, store).log, key))) : keys
  return { run: (options) => erase(ids, options), isFound: ids.some((id) => shows(store, id)) }
}

const erase = (name: string, keys: string[], flags: EraseFlags): Promise<void> =>
  withStore(flags, name, async (store, peer) => {
    const { run, isFound } = await eraserOf(store, peer, keys, flags)
    const what = `erase ${keys.length > 3 ? counted(keys.length, 'id') : keys.map(describe).join(', ')}`
    const plan = async (files?: boolean): Promise<Erased> => {
      const planned = await run({ dryRun: true, files })
      if (planned.entries > 0) return planned
      const message = `Cannot ${what}: no write that this device can read has that. Nothing was changed`
      throw new PlaitError('NOT_FOUND', message)
    }
    // A checkpoint keeps its ids for good, so a mistyped one must be found out before it is written.
    if (flags.yes && !flags.dryRun && !isFound) await plan()
    await destroy(store, flags, what, (dryRun) => (dryRun ? plan(flags.files) : run({ files: flags.files })))
  })

const compact = (name: string, flags: CompactFlags): Promise<void> =>
  withStore(flags, name, (store) => {
    const { before, giveUpMissing } = flags
    const what = `compact ${before ? `the history before ${timeOf(before.getTime())}` : 'all history'}`
    return destroy(store, flags, what, (dryRun) => store.compact({ before, dryRun, giveUpMissing }))
  })

const pruneText = (time: number): string => (time === Infinity ? 'not pruned' : `at ${timeOf(time).slice(0, 16)}Z`)

function rowOf({ hash, type, by, time, status, erased, pruneAt, confirmed }: CheckpointInfo): string[] {
  const ids = erased
    .slice(0, 3)
    .map(({ collection, id }) => (collection === undefined ? jsonOf(id) : `${collection} ${jsonOf(id)}`))
  const here = pruneAt === null ? (status === 'standing' ? 'pruned' : '') : pruneText(pruneAt)
  const peers = confirmed.map(({ id, isRelay }) => `${isRelay ? 'relay ' : ''}${shortId(id)}`).join(', ')
  const more = erased.length > 3 ? ` and ${erased.length - 3} more` : ''
  return [
    shortHash(hash),
    timeOf(time).replace(/\.\d+/, ''),
    shortId(by),
    status,
    here,
    peers,
    `${type} ${ids.join(', ')}${more}`.trim(),
  ]
}

const checkpoints = (name: string, flags: CheckpointsFlags): Promise<void> =>
  withStore(flags, name, async (store, peer) => {
    const { log } = replicaOf(peer, store)
    if (flags.force && flags.cancel === undefined) throw mistake('--force goes with --cancel')
    if (flags.cancel !== undefined)
      await store.checkpoints.cancel(await fullHash(log, flags.cancel), { force: flags.force })
    if (flags.renew !== undefined) await store.checkpoints.renew(await fullHash(log, flags.renew))
    const infos = await store.checkpoints.list()
    if (flags.json) return printJsonArray(infos)
    return printTable(['HASH', 'TIME', 'AUTHOR', 'STATUS', 'HERE', 'CONFIRMED', 'WHAT'], infos.map(rowOf))
  })

const destructive = (command: Command): Command =>
  command
    .option('--dry-run', 'say what would go, and change nothing')
    .option('-y, --yes', 'do not ask first')
    .addOption(pruneAfterFlag())

export function addErasureCommands(program: Command): void {
  destructive(
    addCommand(
      program,
      'erase <store> <ids...>',
      'remove documents, keys or items with all their history, from every device',
      'erase shop 17 --collection customers --dry-run',
    ),
  )
    .addOption(collectionFlag())
    .option('--files', 'also remove the files that only they have named')
    .action(erase)
  destructive(
    addCommand(program, 'compact <store>', 'remove what has been overwritten or deleted', 'compact shop --before 90d'),
  )
    .option('--before <time>', 'keep the history from this time or age on (default: keep none)', timeOrAge)
    .option('--give-up-missing', 'give up the writes whose content no peer has any more')
    .action(compact)
  addCommand(
    program,
    'checkpoints <store>',
    'list erasures and compactions, and with --prune-after prune',
    'checkpoints shop',
  )
    .option('--cancel <hash>', 'take one back, while some peer has not pruned yet')
    .option('--force', 'cancel although this device has pruned')
    .option('--renew <hash>', 'make one stand that is void or cancelled')
    .addOption(pruneAfterFlag())
    .action(checkpoints)
}
