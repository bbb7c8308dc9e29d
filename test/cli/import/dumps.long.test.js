import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { documentsIn, readingOf, refusalOf } from '../../support/cli/import.js'
import { terminal } from '../../support/cli/terminal.js'
import { holds } from '../../support/property.js'

/** The database that the command makes of a file. */
async function imported(dump, ...flags) {
  const { ok, file } = terminal()
  await ok('import', file('dump.json', JSON.stringify(dump, null, 1)), '--database', 'd', ...flags)
  return JSON.parse(await ok('export', '--database', 'd'))
}

const [FIRST, SECOND] = ['-NqA1b2C3d4E5f6G7h8I', '-NqA1b2C3d4E5f6G7h8J']
const KEYED = { [FIRST]: { text: 'a' }, [SECOND]: { text: 'b' } }
const POSTS = [
  { _id: FIRST, text: 'a' },
  { _id: SECOND, text: 'b' },
]
const FIREBASE = { posts: KEYED, users: [null, { name: 'Ann' }, null, { name: 'Bo' }] }

describe('Firebase', () => {
  test('each node at the top becomes a collection, and its keys the ids', async () => {
    const users = [
      { _id: '1', name: 'Ann' },
      { _id: '3', name: 'Bo' },
    ]
    expect(await imported(FIREBASE)).toEqual({ posts: POSTS, users })
  })

  test.each([
    ['one node of a whole export', FIREBASE, []],
    ['one node beside a counter', { count: 2, posts: KEYED }, []],
    ['the export of one node', KEYED, []],
    ['a deeper node', { v: 1, app: { old: [], feed: KEYED, z: {} }, w: 2 }, ['--path', 'app/feed']],
  ])('%s', async (_, dump, flags) => expect(await imported(dump, '-c', 'posts', ...flags)).toEqual({ posts: POSTS }))

  test('a key is kept beside a primary key that differs from it', async () => {
    const dump = { a: { id: 'a' }, b: { id: 7 }, c: { n: 1 } }
    expect(await imported(dump, '-c', 'c', '--path', '/', '--key', 'id')).toEqual({
      c: [{ id: 'a' }, { _id: 'b', id: 7 }, { id: 'c', n: 1 }],
    })
  })

  test('a key never replaces an _id', async () => {
    const { fails, file } = terminal()
    const dump = file('dump.json', '{"posts":{"a":{"_id":"b"}}}')
    expect(await fails('import', dump, '--database', 'd')).toContain('under "a" has another "_id"')
  })
})

describe('CouchDB', () => {
  const doc = { _id: 'a', _rev: '1-x', text: 'hi' }
  const design = { _id: '_design/app', _rev: '1-y', views: {} }
  const row = (doc) => ({ id: doc._id, key: doc._id, value: { rev: doc._rev }, doc })
  const gone = { id: 'b', key: 'b', value: { rev: '2-x', deleted: true }, doc: null }
  const change = (doc) => ({ seq: '1', id: doc._id, changes: [{ rev: doc._rev }], doc })
  const ALL_DOCS = { total_rows: 2, offset: 0, rows: [row(design), row(doc), gone, { key: 'c', error: 'not_found' }] }

  test.each([
    ['_all_docs', ALL_DOCS],
    ['_changes', { results: [change(doc), change({ _id: 'b', _deleted: true })], last_seq: '2', pending: 0 }],
    ['_find', { docs: [doc], bookmark: 'g1', warning: 'no index' }],
    ['_bulk_docs', { new_edits: false, docs: [design, doc] }],
  ])('%s gives its documents', async (_, dump) => {
    expect(await documentsIn('a.json', JSON.stringify(dump))).toEqual([doc])
  })

  test('without --collection they go to one that is named for the list', async () => {
    expect(await imported(ALL_DOCS, '--ignore', 'total_rows', '--ignore', 'offset')).toEqual({ rows: [doc] })
  })

  test('the command says what it left out', async () => {
    const { notes } = await readingOf('a.json', JSON.stringify(ALL_DOCS))
    expect(notes).toContain('Left out: 2 deleted documents.\nLeft out: 1 design document.')
  })

  test("a view's rows stay whole", async () => {
    const rows = [{ id: 'a', key: 'hi', value: 1, doc }]
    expect(await documentsIn('a.json', JSON.stringify({ total_rows: 1, offset: 0, rows }))).toEqual(rows)
  })

  test('rows without their documents get a hint', async () => {
    const dump = JSON.stringify({ total_rows: 1, rows: [{ ...row(doc), doc: undefined }] })
    expect((await readingOf('a.json', dump)).notes).toContain('include_docs=true')
  })

  test('a damaged dump is read or refused with a reason, and one that is cut short is never read', () =>
    holds([fc.nat(), fc.constantFrom('', ...'{}[],:"n1'), fc.boolean()], async (place, junk, isCut) => {
      for (const [dump, flags] of [[ALL_DOCS], [FIREBASE, { collection: undefined }], [FIREBASE, { path: 'posts' }]]) {
        const text = JSON.stringify(dump)
        const at = place % text.length
        const damaged = text.slice(0, at) + junk + (isCut ? '' : text.slice(at + 1))
        const outcome = await readingOf('a.json', damaged, flags).catch((error) => error)
        expect(outcome.docs ? 'read' : (outcome.code ?? outcome.stack)).toMatch(/^(read|MALFORMED|INVALID_ARGUMENT)$/)
        if (isCut && at < text.length - 1) expect(outcome.docs, damaged).toBeUndefined()
      }
    }))
})

test.each([
  [{ billing: { city: 'Oslo' }, shipping: { city: 'Bergen' } }, '--path /'],
  [{ name: 'app', c: { dev: { port: 1 } } }, '--path "c"'],
])('an object that may be one document is one, with a hint: %j', async (doc, hint) => {
  const { docs, notes } = await readingOf('a.json', JSON.stringify(doc))
  expect(docs).toEqual([doc])
  expect(notes).toContain(hint)
})

test("--path finds the documents in an API's answer", async () => {
  const answer = '{"ok":true,"data":{"items":[{"a":1}],"next":null}}'
  expect(await documentsIn('a.json', answer, { path: 'data/items' })).toEqual([{ a: 1 }])
  expect(await refusalOf('a.json', answer, { path: 'data/item' })).toContain('It has "items", "next" there')
  expect(await refusalOf('a.json', answer, { path: 'ok' })).toContain('neither a list of documents')
})
