import type { Command } from 'commander'
import { PlaitError } from '../../base/errors.js'
import type { Document, FindOptions } from '../../database/index.js'
import { ALL_FIELDS } from '../../database/query/indexes/index-definition.js'
import { parsePath } from '../../database/query/paths.js'
import { Order, parseSort } from '../../database/query/sort.js'
import { DocumentStore } from '../../stores/types/docstore.js'
import { addCommand, collectionFlag, commaSeparated, type Flags, whole } from '../flags.js'
import { objectOf } from '../input.js'
import { collectionOf, withStore, wrongType } from '../local-peer.js'
import { print, printJsonArray } from '../output.js'
import { printDocuments } from '../print-table.js'

interface FindFlags extends Flags {
  collection?: string
  sort?: string[]
  skip?: number
  limit?: number
  fields?: string[]
  count?: boolean
  search?: string
  in?: string[]
}

/** A docstore has no queries of its own, and borrows those of collections. */
async function findIn(
  store: DocumentStore,
  filter: Document,
  { sort, skip = 0, limit, pick }: FindOptions,
): Promise<Document[]> {
  const { Matcher } = await import('../../database/query/filter.js')
  const { picking } = await import('../../database/query/projection.js')
  const matcher = new Matcher(filter)
  const order = new Order(parseSort(sort))
  const rows = store.query((doc) => matcher.test(doc)).map((doc) => ({ doc, keys: order.keysOf(doc) }))
  const docs = rows
    .sort((left, right) => order.compareKeys(left.keys, right.keys))
    .slice(skip, limit ? skip + limit : undefined)
    .map(({ doc }) => doc)
  return pick ? docs.map(picking(pick.map(parsePath))) : docs
}

function find(name: string, text: string | undefined, flags: FindFlags): Promise<void> {
  const { skip, limit, fields: pick, search } = flags
  const conditions = objectOf(text ?? '{}', 'The filter')
  const filter = search === undefined ? conditions : { $and: [conditions], $text: { $search: search } }
  if (flags.in && search === undefined)
    throw new PlaitError('INVALID_ARGUMENT', '--in names the fields for --search, which is missing')
  const directions = flags.sort?.map((field) => (field.startsWith('-') ? [field.slice(1), -1] : [field, 1]))
  const options = { sort: directions && Object.fromEntries(directions), skip, limit, pick }
  return withStore(flags, name, async (store) => {
    const collection = await collectionOf(store, flags.collection)
    if (!collection && !(store instanceof DocumentStore)) throw wrongType(store, 'find', 'a database or a docstore')
    if (search !== undefined) {
      if (!collection) throw wrongType(store, 'find --search', 'a database')
      await collection.createIndex(flags.in ?? ALL_FIELDS, { text: true })
    }
    const found = async (): Promise<Document[]> =>
      collection?.find(filter, null, options) ?? findIn(store as DocumentStore, filter, options)
    if (flags.count) await print(String((await collection?.count(filter, { skip, limit })) ?? (await found()).length))
    else await (flags.json ? printJsonArray : printDocuments)(await found())
  })
}

export function addFindCommand(program: Command): void {
  addCommand(
    program,
    'find <store> [filter]',
    'print the documents that match a MongoDB filter',
    `find shop --collection users '{"age": {"$gt": 30}}' --sort -age,name --limit 10`,
  )
    .addOption(collectionFlag())
    .option('--search <words>', 'the best first: any word, "a phrase", -without, prefix*')
    .option('--in <fields>', 'search only these, and not all text', commaSeparated)
    .option('--sort <fields>', 'with commas between them; a minus before one reverses it', commaSeparated)
    .option('--skip <count>', 'leave out the first matches', whole)
    .option('--limit <count>', 'print at most this many', whole)
    .option('--fields <fields>', 'print only these', commaSeparated)
    .option('--count', 'print only how many match')
    .action(find)
}
