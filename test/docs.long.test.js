import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join, posix } from 'node:path'
import { fileURLToPath } from 'node:url'
import { describe, expect, test } from 'vitest'
import { blocksOf, PAGES, read } from './support/pages.js'
import { COMMAND, run } from './support/processes.js'
import { withPostgres } from './support/storage/postgres.js'
import { directory, startPeer, startRelay, until } from './support/world.js'

const inCheckout = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url))
const all = (page) => blocksOf(page).join('\n')

/** The page takes two connected peers for granted. Each block has a scope of its own. */
const ACCESS = `import { PlaitDB } from 'plaitdb'
  const [laptop, phone] = await Promise.all([1, 2].map(() => PlaitDB.createInstance({ storage: 'memory' })))
  await phone.connect((await laptop.listen()).url)
  const [store, password, saveDrafts] = [await phone.feed('feed'), 'a password', console.log]
  ${blocksOf('docs/access.md')
    .map((code) => `{ ${code}; console.log(typeof onPhone === 'object' && onPhone.private) }`)
    .join('\n')}
  await Promise.all([laptop.stop(), phone.stop()])`

const [opening, typeBlock] = blocksOf('docs/api.md')
const [imports, ...customType] = typeBlock.split('\n')
const API = `${imports}
  ${opening.replace("'ws://127.0.0.1:7420'", '')}
  { const peer = await PlaitDB.createInstance({ storage: 'memory' })
    ${customType.join('\n')}
    await Promise.all([scores.score(7), scores.score(3)])
    console.log(scores.best) }`

/** Each block is a whole program, and starts with the same import. */
const IMPORT = "import { PlaitDB } from 'plaitdb'"
const STORAGE = [IMPORT, ...blocksOf('docs/storage.md').map((code) => `{ ${code.replace(IMPORT, '')} }`)].join('\n')

const PROGRAMS = {
  'README.md': [all('README.md'), ['dark']],
  'docs/access.md': [ACCESS, ['true', 'false', 'true']],
  'docs/accounts.md': [all('docs/accounts.md'), ['true', 'ACCESS_DENIED', 'Acme', '1']],
  'docs/api.md': [API, ['7']],
  'docs/backup.md': [all('docs/backup.md'), ['dark []']],
  'docs/collections.md': [all('docs/collections.md'), ['1', '100']],
  'docs/erasure.md': [
    all('docs/erasure.md'),
    [
      '2',
      'null []',
      "standing [ { collection: 'customers', id: 17 } ] 1",
      'Oslo',
      '2 dark',
      '1',
      'line 41',
      '5 line 36',
    ],
  ],
  'docs/files.md': [all('docs/files.md'), ['The roof leaks']],
  'docs/tenants.md': [all('docs/tenants.md'), ['LIMIT_EXCEEDED', '1']],
  'docs/large-databases.md': [all('docs/large-databases.md'), []],
  'docs/plugins.md': [
    all('docs/plugins.md'),
    ['[PlaitDB] Opened database blog', '[PlaitDB] Opened collection products'],
  ],
  'docs/history.md': [
    all('docs/history.md'),
    [
      'insert 7 open',
      'update 7 closed',
      'open closed',
      'undefined open',
      "{ _id: 7, status: 'open', votes: 1 }",
      "{ _id: 7, status: 'closed', votes: 0 }",
    ],
  ],
  'docs/mongodb.md': [all('docs/mongodb.md'), ['[ 5, 12 ]']],
  'docs/queries.md': [all('docs/queries.md'), ['Äußere Pumpe', 'Zulauf', 'Zulauf', 'Äußere Pumpe']],
  'docs/relay.md': [all('docs/relay.md'), ['0', "{ status: 'ok' }"]],
  'docs/storage.md': [STORAGE, []],
  'docs/yjs.md': [all('docs/yjs.md'), ['Hello']],
  'examples/blog.js': [
    read('examples/blog.js'),
    [
      'The phone shows "Helo", likes: 0',
      'The phone goes offline, and both edit the post.',
      'The phone shows "Helo", likes: 1',
      'The phone is back.',
      'The phone shows "Hello", likes: 2',
      'The laptop shows "Hello" by Jane, likes: 2',
      '  Sam: Welcome!',
    ],
  ],
}

test.each(Object.keys(PROGRAMS))('the code of %s runs, twice in one place', async (page) => {
  const [code, lines] = PROGRAMS[page]
  const cwd = directory()
  mkdirSync(join(cwd, 'node_modules'))
  symlinkSync(inCheckout(''), join(cwd, 'node_modules', 'plaitdb'))
  for (const name of ['ws', 'yjs', 'y-websocket'])
    symlinkSync(inCheckout(`node_modules/${name}`), join(cwd, 'node_modules', name))
  writeFileSync(join(cwd, 'example.mjs'), code)
  for (let round = 0; round < 2; round++) {
    const example = run(process.execPath, ['example.mjs'], { cwd })
    expect((await example.ended).code).toBe(0)
    expect(example.lines).toEqual(lines)
    expect(example.stderr).toBe('')
  }
})

describe('the commands of', () => {
  /** With `keepsRunning`, the shell gives way to the command, so that stopping the one stops the other. */
  function shell(script, cwd, { keepsRunning, ...env } = {}) {
    const command = `plaitdb() { ${keepsRunning ? 'exec' : ''} '${process.execPath}' '${COMMAND}' "$@"; }; npx() { "$@"; }`
    return run('bash', ['-ec', `${command}\n${script}`], { cwd, env: { ...process.env, ...env } })
  }

  async function outputOf(...args) {
    const running = shell(...args)
    expect((await running.ended).code, running.stderr).toBe(0)
    return running.lines.join('\n')
  }

  const sh = (page) => blocksOf(page, 'sh')
  const serving = (script, cwd = directory()) => shell(script, cwd, { keepsRunning: true, PLAITDB_PORT: '0' })

  test('README.md and backup.md', async () => {
    const cwd = directory()
    expect(await outputOf(sh('README.md').at(-1), cwd)).toMatch(/^dark$.*PUT theme "dark".*Ann +01067.*sound/ms)
    expect(await outputOf(`${sh('docs/backup.md')}plaitdb list shop -d other`, cwd)).toMatch(/^users +1$/m)
  })

  test('import.md', async () => {
    const [cwd, blog] = [directory(), { posts: [{ id: 1 }], tags: [] }]
    writeFileSync(join(cwd, 'users.csv'), '_id,zip\nann,01067\n')
    writeFileSync(join(cwd, 'db.json'), JSON.stringify(blog))
    await outputOf(sh('docs/import.md').join(''), cwd)
    const written = (name) => readFileSync(join(cwd, name), 'utf8')
    expect(written('users.csv')).toBe('_id,zip:text\r\nann,01067\r\n')
    expect(JSON.parse(written('db.json'))).toEqual(blog)
  })

  test('relay.md and cli.md', async () => {
    const url = await serving(sh('docs/relay.md')[0].replace('7420', '0')).line(0)
    const [invite, join] = sh('docs/cli.md')[1].replace('wss://relay.example.com', url).split('\n')
    const cwd = directory()
    const address = await outputOf('plaitdb create notes', cwd)
    expect(await outputOf(join, directory(), { INVITE: await serving(invite, cwd).line(0) })).toBe(address)
  })

  test('cli.md, for erasing', async () => {
    const shop = `plaitdb create shop database\nplaitdb add shop --collection customers '{"_id": 17}'\n`
    const output = await outputOf(shop + sh('docs/cli.md')[0], directory())
    expect(output).toMatch(/would remove .* of 1 write.*Checkpoint \w+ removes.*standing .* erasure customers 17$/s)
  })

  test('cli.md, for a workspace', async () => {
    const { url } = await startRelay({ token: 'secret' })
    const output = await outputOf(sh('docs/cli.md')[2].replaceAll('wss://relay.example.com', url), directory())
    expect(output).toMatch(/"Bob" +insert comments/)
  })

  test('operating.md', async () => {
    const [removal, mirrors] = sh('docs/operating.md')
    const relay = await startRelay({ adminToken: 'ADMIN_TOKEN_OF_B' })
    const mirror = serving(mirrors.split('\n')[0].replace('wss://b.example.com', relay.url).replace('…', ''))
    const store = await (await startPeer({ peers: [await mirror.line(0)] })).keyvalue('data')
    await until(() => relay.loaded === 1)
    const request = removal.replace('127.0.0.1:7420', new URL(relay.url).host).replace('bafyrei…', store.address.root)
    await outputOf(request, directory(), { PLAITDB_ADMIN_TOKEN: 'ADMIN_TOKEN_OF_B' })
    expect((await relay.status()).stores).toBe(0)
  })

  withPostgres('cluster.md', (postgres) => {
    test('move a relay into a cluster, and start that', async () => {
      const [cwd, url] = [directory(), await postgres.newDatabase()]
      const [start, move] = sh('docs/cluster.md').map((script) =>
        script.replace(/postgres:\/\/\S+/, url).replace('0.0.0.0', '127.0.0.1'),
      )
      const former = await startRelay({ directory: join(cwd, 'relay-data') })
      await former.close()
      await outputOf(move, cwd)
      const peer = await startPeer()
      await peer.connect(await serving(start).line(0), { token: 'secret' })
      expect((await startRelay({ postgres: url })).id).toBe(former.id)
    })
  })
})

test('no page has code that no test runs', () => {
  const having = (language) =>
    PAGES.filter((page) => blocksOf(page, language).some((code) => !/^(npm .*\n)+$/.test(code)))
  // test/browser/docs.test.js runs the last two.
  const programs = [...Object.keys(PROGRAMS).slice(0, -1), 'docs/browser.md', 'docs/react.md']
  expect([...having('js'), ...having('jsx')].sort()).toEqual(programs.sort())
  expect(
    having('sh')
      .map((page) => posix.basename(page, '.md'))
      .join(' '),
  ).toBe('README backup cli cluster import object-store operating relay')
})
