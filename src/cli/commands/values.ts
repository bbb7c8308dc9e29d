import type { Command } from 'commander'
import { describe, mistake, PlaitError } from '../../base/errors.js'
import type { Collection, Document, Id } from '../../database/index.js'
import { fieldOf } from '../../database/merge/compare.js'
import { withPlainId } from '../../database/transfer/formats.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import type { Store } from '../../stores/store.js'
import { CounterStore } from '../../stores/types/counter.js'
import { DocumentStore } from '../../stores/types/docstore.js'
import { EventStore } from '../../stores/types/eventlog.js'
import { FeedStore } from '../../stores/types/feed.js'
import { KeyValueStore } from '../../stores/types/keyvalue.js'
import { addCommand, collectionFlag, type Flags } from '../flags.js'
import { fullHash, jsonOrText, numberOrText, objectOf, shortHash, shortId, textOrInput } from '../input.js'
import { collectionOf, peopleIn, replicaOf, withStore, wrongType } from '../local-peer.js'
import { answer, jsonOf, print, printableLines, printJsonArray, timeOf, toStandardOutput } from '../output.js'
import { printDocuments, printTable, textOf } from '../print-table.js'

interface ValueFlags extends Flags {
  collection?: string
  text?: boolean
}

/** A store, and its collection if it is a database. */
interface OpenedStore {
  peer: PlaitDB
  store: Store
  collection: Collection | undefined
}

function withOpened(
  flags: ValueFlags,
  name: string,
  creates: boolean,
  work: (opened: OpenedStore) => Promise<unknown>,
): Promise<void> {
  return withStore(flags, name, async (store, peer) => {
    await work({ peer, store, collection: await collectionOf(store, flags.collection, creates) })
  })
}

const missing = ({ store, collection }: OpenedStore, key: string): PlaitError =>
  new PlaitError('NOT_FOUND', `${describe(collection?.name ?? store.address.path)} has nothing under ${describe(key)}`)

/** An id that reads as a number is that number, unless only its text is in use. */
async function idIn(collection: Collection, key: string): Promise<Id> {
  const [found] = await collection.findByIds([...new Set([numberOrText(key), key])])
  return (found?.[collection.primaryKey] as Id | undefined) ?? numberOrText(key)
}

function keyed(doc: Document, field: string, id: Id | undefined): Document {
  const own = fieldOf(doc, field)
  if (own === undefined && id === undefined)
    throw mistake(`Give a key, or the field ${describe(field)} in the document`)
  if (own === undefined) return { [field]: id, ...doc }
  if (id === undefined || String(own) === String(id)) return withPlainId(doc, field) as Document
  throw mistake(`The key is ${describe(id)}, but the document's ${describe(field)} is ${describe(own)}`)
}

const written = (flags: Flags, hash: string): Promise<unknown> => answer(flags, { hash }, hash)

async function stored(flags: Flags, collection: Collection, doc: Document | null): Promise<void> {
  const id = doc?.[collection.primaryKey]
  await answer(flags, { id, hash: await collection.getHeadHash() }, String(id))
}

async function put(name: string, first: string, second: string | undefined, flags: ValueFlags): Promise<void> {
  const [key, text] = [second === undefined ? undefined : first, await textOrInput(second ?? first)]
  const doc = flags.collection === undefined ? undefined : objectOf(text, 'The document')
  await withOpened(flags, name, true, async ({ store, collection }) => {
    if (collection && doc) {
      const field = collection.primaryKey
      const whole = keyed(doc, field, key === undefined ? key : await idIn(collection, key))
      return stored(
        flags,
        collection,
        await collection.replaceOne({ [field]: { $eq: whole[field] } }, whole, { upsert: true }),
      )
    }
    if (store instanceof DocumentStore) {
      return written(flags, await store.put(keyed(objectOf(text, 'The document'), store.indexBy, key)))
    }
    if (!(store instanceof KeyValueStore)) throw wrongType(store, 'put', 'a keyvalue store, a docstore or a database')
    if (key === undefined) throw mistake('Give a key and a value')
    return written(flags, await store.put(key, flags.text ? text : jsonOrText(text)))
  })
}

async function add(name: string, given: string, flags: ValueFlags): Promise<void> {
  const text = await textOrInput(given)
  const doc = flags.collection === undefined ? undefined : objectOf(text, 'The document')
  await withOpened(flags, name, true, async ({ store, collection }) => {
    if (collection) {
      return stored(flags, collection, await collection.insertOne(withPlainId(doc, collection.primaryKey) as Document))
    }
    if (!(store instanceof EventStore)) throw wrongType(store, 'add', 'an eventlog, a feed or a database')
    return written(flags, await store.add(flags.text ? text : jsonOrText(text)))
  })
}

async function del(opened: OpenedStore, key: string, flags: Flags): Promise<unknown> {
  const { peer, store, collection } = opened
  const isKeyed = store instanceof KeyValueStore || store instanceof DocumentStore
  if (!collection && !isKeyed && !(store instanceof FeedStore)) {
    throw wrongType(store, 'del', 'a keyvalue store, a docstore, a feed or a database')
  }
  await valueAt(opened, key)
  if (collection) return stored(flags, collection, await collection.findByIdAndDelete(await idIn(collection, key)))
  return written(flags, await (store as FeedStore).del(isKeyed ? key : await fullHash(replicaOf(peer, store).log, key)))
}

async function inc(store: Store, text: string, flags: Flags): Promise<void> {
  if (!(store instanceof CounterStore)) throw wrongType(store, 'inc', 'a counter')
  if (!/^[+-]?\d{1,15}(\.\d+)?$/.test(text)) throw mistake(`The amount must be a number, but it is ${describe(text)}`)
  const amount = Number(text)
  const hash = await (amount < 0 ? store.dec(-amount) : store.inc(amount))
  await answer(flags, { hash, value: store.value }, String(store.value))
}

const unreadable = (store: Store): PlaitError => wrongType(store, 'get', 'the five types of store, and databases')

async function valueAt(opened: OpenedStore, key: string): Promise<unknown> {
  const { peer, store, collection } = opened
  let value: unknown
  if (collection) value = (await collection.findById(await idIn(collection, key))) ?? undefined
  else if (store instanceof KeyValueStore) value = store.get(key)
  else if (store instanceof DocumentStore) value = key === '' ? undefined : store.get(key)[0]
  else if (store instanceof EventStore)
    value = store.get(await fullHash(replicaOf(peer, store).log, key))?.payload.value
  else throw store instanceof CounterStore ? mistake('A counter has no keys') : unreadable(store)
  if (value === undefined) throw missing(opened, key)
  return value
}

function printValue(value: unknown, { json }: Flags): Promise<unknown> {
  return json ? print(jsonOf(value)) : toStandardOutput(`${printableLines(textOf(value))}\n`)
}

async function printAll({ peer, store, collection }: OpenedStore, flags: Flags): Promise<unknown> {
  if (store instanceof CounterStore) return printValue(store.value, flags)
  if (store instanceof KeyValueStore) {
    return flags.json ? printValue(store.all, flags) : printTable(['KEY', 'VALUE'], Object.entries(store.all))
  }
  if (store instanceof EventStore) {
    const entries = Array.from(store.iterator({ limit: -1 }), ({ hash, time, identity, account, payload }) => ({
      hash,
      time: timeOf(time),
      author: identity.id,
      ...(account && { account }),
      value: payload.value,
    }))
    if (flags.json) return printJsonArray(entries)
    const people = await peopleIn(peer, store)
    const rows = entries.map(({ hash, time, author, account, value }) => [
      shortHash(hash),
      time,
      shortId(author),
      ...(people ? [people.label(account)] : []),
      value,
    ])
    return printTable(['HASH', 'TIME', 'AUTHOR', ...(people ? ['ACCOUNT'] : []), 'VALUE'], rows)
  }
  if (!collection && !(store instanceof DocumentStore)) throw unreadable(store)
  const docs = (await collection?.find()) ?? (store as DocumentStore).get('')
  return flags.json ? printJsonArray(docs) : printDocuments(docs)
}

const VALUES = '\n\nA value is JSON, or else text. "-" reads it from standard input.'
const AS_TEXT = ['--text', 'store the value as text, although it reads as JSON'] as const

export function addValueCommands(program: Command): void {
  const command = (usage: string, summary: string, more: string, ...examples: string[]): Command =>
    addCommand(program, usage, summary + more, ...examples).summary(summary)
  command(
    'put <store> <key> [value]',
    'set a key, or replace a document',
    `${VALUES} A document that has its id needs no key.`,
    'put notes theme dark',
    `put shop --collection users ann '{"age": 31}'`,
  )
    .addOption(collectionFlag())
    .option(...AS_TEXT)
    .action(put)
  command('get <store> [key]', 'print one value, or all', '', 'get notes theme', 'get shop --collection users --json')
    .addOption(collectionFlag())
    .action((name, key: string | undefined, flags) =>
      withOpened(flags, name, false, async (opened) =>
        key === undefined ? printAll(opened, flags) : printValue(await valueAt(opened, key), flags),
      ),
    )
  command('del <store> <key>', "delete a key, a document, or a feed's entry by its hash", '', 'del notes theme')
    .addOption(collectionFlag())
    .action((name, key, flags) => withOpened(flags, name, false, (opened) => del(opened, key, flags)))
  command(
    'add <store> <value>',
    'append to an eventlog or a feed, or insert a document',
    VALUES,
    'add diary "Planted the beans"',
    `add shop --collection users '{"name": "Ann"}'`,
  )
    .addOption(collectionFlag())
    .option(...AS_TEXT)
    .action(add)
  command(
    'inc <store> [amount]',
    'add to a counter, 1 unless given, and print its value',
    '',
    'inc visits',
    'inc stock -3',
  ).action((name, amount: string | undefined, flags) =>
    withStore(flags, name, (store) => inc(store, amount ?? '1', flags)),
  )
}
