import type { Command } from 'commander'
import { describe, hasCode, PlaitError } from '../../base/errors.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import type { FeedChange, Revision } from '../../database/index.js'
import { fieldOf, isSame } from '../../database/merge/compare.js'
import type { ChangesOptions, StoreChange } from '../../stores/changes/types.js'
import type { Store } from '../../stores/store.js'
import { addCommand, collectionFlag, type Flags, whole } from '../flags.js'
import { numberOrText, shortHash, shortId, signalled } from '../input.js'
import { collectionOf, peopleIn, withStore, wrongType } from '../local-peer.js'
import { answer, jsonOf, note, printJsonArray, timeOf } from '../output.js'
import { printTable } from '../print-table.js'

interface HistoryFlags extends Flags {
  collection?: string
  field?: string
  limit?: number
}

interface ChangesFlags extends Flags {
  since?: string
  follow?: boolean
}

type Change = FeedChange | StoreChange<unknown, string | null>

const secondOf = (time: number): string => timeOf(time).replace(/\.\d+/, '')
const valueText = (value: unknown): string => (value === undefined ? '(none)' : jsonOf(value))

/** Of two documents, only the fields that differ are shown. */
function differenceText({ before, after }: Pick<Revision<unknown>, 'before' | 'after'>): string {
  if (!isPlainObject(before) || !isPlainObject(after)) return `${valueText(before)} -> ${valueText(after)}`
  return [...new Set([...Object.keys(before), ...Object.keys(after)])]
    .filter((name) => !isSame(fieldOf(before, name), fieldOf(after, name)))
    .map((name) => `${name}: ${valueText(fieldOf(before, name))} -> ${valueText(fieldOf(after, name))}`)
    .join(', ')
}

/** JSON has no `undefined`, and null is a value. So an absent one is left out. */
function forScripts(change: Change | Revision<unknown>): object {
  const fields = Object.entries({ ...change, time: timeOf(change.time) })
  return Object.fromEntries(fields.filter(([, value]) => value !== undefined))
}

function history(name: string, key: string, flags: HistoryFlags): Promise<void> {
  return withStore(flags, name, async (store, peer) => {
    const collection = await collectionOf(store, flags.collection)
    if (!collection) throw wrongType(store, 'history', 'a database. "plaitdb log" shows the writes of any store')
    // An id that reads as a number is that number, unless only its text has a history.
    const ids = [...new Set([numberOrText(key), key])]
    const known = await Promise.all(ids.map((each) => collection.history(each, { limit: 1 })))
    const id = ids.find((_, at) => known[at].length > 0)
    if (id === undefined)
      throw new PlaitError('NOT_FOUND', `${describe(collection.name)} never had anything under ${describe(key)}`)
    const revisions = await collection.history(id, { field: flags.field, limit: flags.limit })
    if (flags.json) return printJsonArray(revisions.map(forScripts))
    const people = await peopleIn(peer, store)
    const rows = revisions.map(({ hash, time, by, ...values }) => [
      shortHash(hash),
      secondOf(time),
      shortId(by.device),
      ...(people ? [people.label(by.account)] : []),
      differenceText(values) + (values.pruned ? ' (compacted)' : ''),
    ])
    return printTable(['HASH', 'TIME', 'AUTHOR', ...(people ? ['ACCOUNT'] : []), 'CHANGE'], rows)
  })
}

function lineOf(change: Change): string {
  const { type, id, by, time, voided } = change
  const names = [...('collection' in change ? [change.collection] : []), ...(id === null ? [] : [jsonOf(id)])]
  const value = type === 'insert' ? change.after : change.before
  const detail = type === 'update' ? differenceText(change) : value === undefined ? '(pruned)' : jsonOf(value)
  return [secondOf(time), shortId(by.device), ...(voided ? ['VOID'] : []), type, ...names, detail].join(' ')
}

function changes(name: string, flags: ChangesFlags): Promise<void> {
  return withStore(flags, name, async (store: Store & { changes?(options: ChangesOptions): AsyncIterable<Change> }) => {
    if (!store.changes) throw wrongType(store, 'changes', 'a database or one of the five basic types')
    const stop = new AbortController()
    if (flags.follow) void signalled().then(() => stop.abort())
    let cursor: string | undefined
    try {
      for await (const change of store.changes({ since: flags.since, live: flags.follow, signal: stop.signal })) {
        await answer(flags, forScripts(change), flags.json ? '' : lineOf(change))
        cursor = change.cursor
      }
    } catch (error) {
      if (!hasCode(error, 'ABORTED')) throw error
    }
    if (cursor && !flags.json) note(`To go on from here, give --since ${cursor}`)
  })
}

export function addHistoryCommands(program: Command): void {
  addCommand(
    program,
    'history <store> <id>',
    'show who changed a document, and when, newest first',
    'history shop 17 --collection orders --field status',
  )
    .addOption(collectionFlag())
    .option('--field <name>', 'show only the changes of this field')
    .option('-n, --limit <count>', 'show at most this many changes', whole)
    .action(history)
  addCommand(
    program,
    'changes <store>',
    'print each change on this device, a line each, in order of arrival',
    'changes shop --json --follow --since "$CURSOR"',
  )
    .option('--since <cursor>', 'go on after the change with this cursor; "now" leaves out all so far')
    .option('-f, --follow', 'wait for the changes that other processes on this directory make or receive, until Ctrl-C')
    .action(changes)
}
