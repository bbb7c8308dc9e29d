import { existsSync } from 'node:fs'
import { expect, test } from 'vitest'
import { terminal } from '../../support/cli/terminal.js'
import { COMMAND, run } from '../../support/processes.js'
import { times } from '../../support/world.js'

test('every command has help with an example, and takes --directory', async () => {
  const { ok } = terminal()
  const names = Array.from((await ok('--help')).matchAll(/^ {2}([a-z]+) /gm), ([, name]) => name)
  const wanted = 'id list create put get del add inc find log history changes erase compact checkpoints sync watch'
  expect(names.filter((name) => name !== 'help').join(' ')).toBe(
    `${wanted} grant revoke invite join relay account workspace files import export backup restore verify`,
  )
  const all = [...names.filter((name) => name !== 'help'), 'files put', 'files get', 'files list', 'files remove']
  for (const help of await Promise.all(all.map((name) => ok(...name.split(' '), '--help')))) {
    expect(help).toMatch(/--directory.*Examples?:\n {2}.*plaitdb \w/s)
  }
})

test('a feed, a counter, a docstore and a database', async () => {
  const { ok, json } = terminal()
  for (const type of ['feed', 'counter', 'docstore', 'database']) await ok('create', type, type)
  const [first] = [await ok('add', 'feed', 'one'), await ok('add', 'feed', '[2]')]
  await ok('del', 'feed', first.slice(-8))
  expect((await json('get', 'feed')).map(({ value }) => value)).toEqual([[2]])
  expect(await ok('inc', 'counter')).toBe('1')
  expect(await ok('inc', 'counter', '-3.5')).toBe('-2.5')
  for (const place of [['docstore'], ['database', '-c', 'users']]) {
    for (const [key, age] of Object.entries({ ann: 31, bob: 45, cy: 9 }))
      await ok('put', ...place, key, `{"age":${age}}`)
    expect(await ok('find', ...place, '{"age": {"$gt": 30}}', '--sort', '-age')).toBe('_id  age\nbob  45\nann  31')
    await ok('del', ...place, 'bob')
    expect(await ok('find', ...place, '--count')).toBe('2')
  }
})

test('a mistake is named, and makes nothing', async () => {
  const { ok, fails, path } = terminal()
  expect(await fails('get', 'notes')).toMatch(/There are no stores in .*plaitdb create/)
  expect(existsSync(path)).toBe(false)
  await ok('create', 'notes')
  for (const [args, message] of [
    [['create', 'notes'], 'There is a store named "notes" already'],
    [['put', 'note', 'a', 'b'], '"plaitdb list" shows'],
    [['put', 'notes', 'a', '{broken'], 'give --text'],
    [['inc', 'notes'], 'inc is for a counter'],
    [['sync', 'notes'], 'No peer is known for "notes"'],
    [['grant', 'notes', 'nobody'], 'nobody'],
    [['join', 'nonsense'], 'invite'],
    [['pot'], 'Did you mean put?'],
  ]) {
    expect(await fails(...args)).toContain(message)
  }
  expect(await ok('log', 'notes', '--json')).toBe('[]')
})

test('control characters never reach the output raw', async () => {
  const { ok, run } = terminal()
  const nasty = 'a\x1b]0;title\x07\x9b31m\r\u202eb'
  await ok('create', nasty, 'database')
  await ok('put', nasty, '-c', 'c', nasty, JSON.stringify({ [nasty]: nasty }))
  const commands = [['list'], ['list', nasty], ['log', nasty], ['get', nasty, '-c', 'c'], ['get', nasty, '-c', nasty]]
  for (const args of [...commands, ['verify'], ['export', '--database', nasty], [nasty]]) {
    for (const more of [[], ['--json']]) {
      const { stdout, stderr } = await run([...args, ...more])
      expect(stdout + stderr).toMatch(/^[^\p{Cc}\u202e]*(\n[^\p{Cc}\u202e]*)+$/u)
    }
  }
  expect(JSON.parse(await ok('get', nasty, '-c', 'c', '--json'))).toEqual([{ _id: nasty, [nasty]: nasty }])
})

test('a closed pipe ends it quietly, and only a terminal gets a progress bar', async () => {
  const { cwd, file, run: piped } = terminal()
  const rows = file('rows.csv', `n,text\n${times(20_000, (n) => `${n},some text\n`).join('')}`)
  const shell = async (line) => {
    const running = run('bash', ['-o', 'pipefail', '-c', line], { cwd, env: { ...process.env, TERM: 'xterm' } })
    return { ...(await running.ended), lines: running.lines, stderr: running.stderr }
  }
  const command = `'${process.execPath}' '${COMMAND}'`
  expect(await piped(['import', rows, '--database', 'a', '-c', 'b'])).toMatchObject({ code: 0, stderr: '' })
  const onTerminal = await shell(`script -qec "${command} import ${rows} --database a -c c" /dev/null`)
  expect(onTerminal.lines.join()).toMatch(/Importing \[#*-*\] \d+%.*Imported 20,000 documents/)
  for (const args of ['find a -c b', 'export --database a', 'backup -']) {
    expect(await shell(`${command} ${args} | head -c 1`)).toMatchObject({ code: 0, stderr: '' })
  }
})

test('a passphrase and a password come from the environment', async () => {
  const [locked, other] = [
    terminal({ PLAITDB_PASSPHRASE: 'my passphrase', PLAITDB_PASSWORD: 'my password' }),
    terminal(),
  ]
  await locked.ok('create', 'diary')
  await locked.ok('put', 'diary', 'day', 'secret')
  expect(await other.fails('get', 'diary', '-d', locked.path)).toContain('PLAITDB_PASSPHRASE')
  const { bytes } = await locked.run(['backup', '-'])
  expect((await other.run(['restore', '-'], bytes)).stderr).toContain('this device is no member')
  expect(await other.ok('get', 'diary', 'day', '--password', 'my password')).toBe('secret')
})

test('find --search', async () => {
  const { ok, json } = terminal()
  const place = ['tracker', '-c', 'issues']
  await ok('create', 'tracker', 'database')
  await ok('put', ...place, 'a', '{"title": "Pump leak", "n": 1}')
  await ok('put', ...place, 'b', '{"title": "Seal", "notes": ["for the pump, which is old"], "n": 2}')
  const found = async (...args) => (await json('find', ...place, ...args)).map(({ _id }) => _id)
  expect(await found('--search', 'PUMP')).toEqual(['a', 'b'])
  expect(await found('--search', 'pump', '--in', 'title')).toEqual(['a'])
  expect(await found('{"n": 2}', '--search', 'pu*')).toEqual(['b'])
})
