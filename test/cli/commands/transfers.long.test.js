import { readFileSync, statSync } from 'node:fs'
import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { Binary, EJSON, Long, ObjectId } from 'bson'
import { describe, expect, test } from 'vitest'
import { Database } from '../../../src/database/index.ts'
import { terminal } from '../../support/cli/terminal.js'
import { startPeer, times, until } from '../../support/world.js'

const CSV = `name,zip,balance,active,account
Zoë Müller,01067,1234.5,true,12345678901234567890
"Ray, ""Bob""",10115,-0.25,false,12345678901234567891
`

describe('the built command', () => {
  const INTO = ['--database', 'shop', '--collection', 'users']

  test("takes mongoexport's lines, and gives them back in each format", async () => {
    const { ok, file, path } = terminal()
    const id = '65b9f0c2a1b2c3d4e5f60718'
    const doc = {
      _id: new ObjectId(id),
      at: new Date(1e12),
      photo: new Binary(Buffer.of(0, 255)),
      big: Long.MAX_VALUE,
      sum: '=A1',
    }
    await ok('import', file('users.json', `${EJSON.stringify(doc, { relaxed: false })}\n`), ...INTO)
    for (const format of ['json', 'jsonl', 'csv']) {
      await ok('export', ...INTO, '--output', `out.${format}`)
      await ok('import', `out.${format}`, '--database', 'shop', '--collection', format)
    }
    const db = await Database.init('shop', await startPeer({ directory: path }))
    for (const name of ['users', 'json', 'jsonl', 'csv']) {
      expect(await (await db.initCollection(name)).find()).toEqual([
        { _id: id, at: doc.at, photo: Uint8Array.of(0, 255), big: 2n ** 63n - 1n, sum: '=A1' },
      ])
    }
  })

  test('takes a whole database, and writes one', async () => {
    const { ok, fails, file, cwd } = terminal()
    const whole = {
      posts: [
        { id: 2, title: 'b' },
        { id: 1, title: 'a' },
      ],
      tags: [],
    }
    const args = [
      'import',
      file('db.json', JSON.stringify({ ...whole, count: 2 })),
      '--database',
      'blog',
      '--key',
      'id',
    ]
    expect(await fails(...args)).toContain('--ignore "count"')
    await ok(...args, '--ignore', 'count')
    await ok('export', '--database', 'blog', '--output', 'out.json')
    expect(JSON.parse(readFileSync(join(cwd, 'out.json')))).toEqual(whole)
  })

  test('imports nothing if a late record is bad, and can skip or replace what it has', async () => {
    const { ok, json, fails, file } = terminal()
    const lines = (count, n) => times(count, (_id) => `${JSON.stringify({ _id, n })}\n`).join('')
    const doubled = file('doubled.jsonl', lines(30_000, 1) + lines(1, 1))
    expect(await fails('import', doubled, ...INTO)).toMatch(/^error: Line 30001: .*--existing.*Nothing was imported/)
    expect(await json('list')).toEqual([])
    await ok('import', file('two.jsonl', lines(2, 0)), ...INTO)
    expect(
      await fails('import', file('cut.jsonl', `${lines(30_000, 1)}{"_id`), ...INTO, '--existing', 'replace'),
    ).toContain('Line 30001')
    expect(await json('find', 'shop', '-c', 'users')).toEqual([
      { _id: 0, n: 0 },
      { _id: 1, n: 0 },
    ])
    await ok('import', file('three.jsonl', lines(3, 3)), ...INTO, '--existing', 'skip')
    await ok('import', file('one.jsonl', lines(1, 1)), ...INTO, '--existing', 'replace')
    expect((await json('find', 'shop', '-c', 'users')).map(({ n }) => n)).toEqual([1, 0, 3])
    await ok('verify')
  })

  test('imports nothing if it is killed', async () => {
    const { ok, json, file, start, path } = terminal()
    await ok('import', file('people.csv', CSV), ...INTO)
    const before = await json('log', 'shop')
    const importing = start('import', file('many.jsonl', times(400_000, (n) => `{"n":${n}}\n`).join('')), ...INTO)
    const sizeOf = (name) => statSync(join(path, name), { throwIfNoEntry: false })?.size ?? 0
    await until(async () => (await readdir(path, { recursive: true })).some((name) => sizeOf(name) > 1e6))
    expect((await importing.kill()).signal).toBe('SIGKILL')
    expect(await json('log', 'shop')).toEqual(before)
    expect(await ok('find', 'shop', '-c', 'users', '--count')).toBe('2')
    await ok('import', 'people.csv', ...INTO)
    await ok('verify')
  })
})
