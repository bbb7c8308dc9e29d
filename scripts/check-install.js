// Installs the package outside the checkout, from `npm pack` and from a git URL, and uses it as a new project would.
import { deepStrictEqual, match } from 'node:assert'
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { build as esbuild } from 'esbuild'
import { createLogger, build as vite } from 'vite'

const checkout = fileURLToPath(new URL('..', import.meta.url))
const MANIFEST = JSON.parse(readFileSync(join(checkout, 'package.json')))
const root = mkdtempSync(join(tmpdir(), 'plaitdb-install-'))
process.on('exit', () => rmSync(root, { recursive: true, force: true }))
const run = (cwd, command, ...args) =>
  execFileSync(command, args, { cwd, encoding: 'utf8', stdio: ['ignore', 'pipe', 'pipe'] })

const PROGRAM = `
import { type Operation, PlaitDB, PlaitError, Store } from 'plaitdb'
import { Account, type Member, Workspace } from 'plaitdb/accounts'
import { backup, verify } from 'plaitdb/backup'
import { type FileRef, filesOf } from 'plaitdb/files'
import { createRelay, type Relay } from 'plaitdb/relay'
import { openDocument } from 'plaitdb/yjs'

class Tally extends Store<{ total: number; apply(operation: Operation): void }> {
  protected override createView() {
    return { total: 0, apply(this: { total: number }) { this.total++ } }
  }
}
PlaitDB.addDatabaseType('tally', Tally)

const relay: Relay = await createRelay({ directory: 'relay', port: 0 })
const [laptop, phone] = await Promise.all(
  ['laptop', 'phone'].map((directory) => PlaitDB.createInstance({ directory, peers: [relay.url] })),
)
const settings = await laptop.keyvalue<{ size: number }>('settings')
settings.events.on('change', (_address, [change]) => change.value?.size.toFixed())
await settings.put('font', { size: 14 })
await settings.synced()
const copy = await phone.keyvalue<{ size: number }>(settings.address)
await copy.synced()
// @ts-expect-error: the values are typed
const refusal: unknown = await copy.put('font', 'large').catch((error: unknown) => error)
const notes = await openDocument(laptop, 'notes')
notes.events.on('rebuilt', (_address, doc) => doc.getText().length)
notes.doc.getText().insert(0, 'text')
await notes.synced()
const photo: FileRef = await filesOf(settings).put(new Blob(['pixels']), { name: 'a.jpg' })
await filesOf(settings).uploaded()
if ((await (await filesOf(copy).get(photo)).text()) !== 'pixels') throw new Error('The file did not arrive')
const [saved, checked] = [await backup(phone, (bytes) => bytes.length), await verify(phone)]
const [ann, bob] = await Promise.all([laptop, phone].map(async (peer) => (await Account.create(peer)).account))
const team = await Workspace.create(ann, 'Acme')
await team.database('issues', { rules: { comments: { update: 'author', delete: ['author', 'admin'] } } })
const members: Member[] = await (await Workspace.join(bob, await team.invite({ role: 'read' }))).members()
if (members.map(({ role }) => role).join() !== 'owner,read') throw new Error('The invite did not work')
console.log(copy.get('font')?.size, refusal instanceof PlaitError && refusal.code, saved[0].entries, checked[0].problems)
await Promise.all([laptop.stop(), phone.stop(), relay.close()])
`

/** The files that a commit of the working tree would hold, as a repository of their own. */
function repository() {
  const copy = join(root, 'repository')
  for (const file of run(checkout, 'git', 'ls-files', '-z', '-co', '--exclude-standard').split('\0')) {
    if (file && existsSync(join(checkout, file))) cpSync(join(checkout, file), join(copy, file))
  }
  run(copy, 'git', 'init')
  run(copy, 'git', 'add', '.')
  run(copy, 'git', '-c', 'user.name=check', '-c', 'user.email=check@example.com', 'commit', '-m', 'Check the install')
  return `git+${pathToFileURL(copy)}`
}

function tarball() {
  return join(root, run(checkout, 'npm', 'pack', '--silent', '--pack-destination', root).trim().split('\n').at(-1))
}

/** Neither bundler is configured. Both complain of any module that only Node has. */
async function checkBundles(project) {
  const entries = [
    'plaitdb',
    'plaitdb/database',
    'plaitdb/plugins',
    'plaitdb/backup',
    'plaitdb/files',
    'plaitdb/accounts',
    'plaitdb/yjs',
    'plaitdb/react',
  ]
  const lines = entries.map((entry, at) => `import * as e${at} from '${entry}'; self.e${at} = e${at}`)
  writeFileSync(join(project, 'page.js'), lines.join('\n'))
  writeFileSync(join(project, 'index.html'), '<script type="module" src="/page.js"></script>')
  const warnings = (await esbuild({ entryPoints: [join(project, 'page.js')], bundle: true, write: false })).warnings
  const customLogger = {
    ...createLogger('silent'),
    warn: (text) => warnings.push(text),
    warnOnce: (text) => warnings.push(text),
  }
  await vite({ root: project, customLogger, logLevel: 'warn' })
  // All entry points together make a large chunk.
  deepStrictEqual(
    warnings.filter((warning) => !String(warning).includes('chunks are larger')),
    [],
  )
}

async function check(name, source) {
  const project = join(root, name)
  mkdirSync(project)
  writeFileSync(join(project, 'package.json'), '{ "private": true, "type": "module" }')
  writeFileSync(join(project, 'main.ts'), PROGRAM)
  cpSync(join(checkout, 'test/types/database.ts'), join(project, 'database.ts'))
  run(
    project,
    'npm',
    'install',
    '--no-audit',
    '--no-fund',
    source,
    ...['zod', 'react'].map((name) => `${name}@${MANIFEST.devDependencies[name]}`),
  )
  deepStrictEqual(existsSync(join(project, 'node_modules/classic-level/build')), false, 'something was compiled')

  // Without Node's own types, and without skipLibCheck, so that every declaration must stand by itself.
  const compiler = join(checkout, 'node_modules/typescript/bin/tsc')
  run(
    project,
    process.execPath,
    compiler,
    '--strict',
    '--declaration',
    '--module',
    'nodenext',
    '--target',
    'es2022',
    'main.ts',
    'database.ts',
  )
  deepStrictEqual(run(project, process.execPath, 'main.js'), '14 ACCESS_DENIED 1 []\n')
  deepStrictEqual(run(project, process.execPath, 'database.js'), '0 Ann 4 true 1\n')

  await checkBundles(project)

  const command = join(project, 'node_modules/.bin/plaitdb')
  deepStrictEqual(run(project, command, '--version').trim(), MANIFEST.version)
  const relay = spawn(command, ['relay', '--port', '0'], { cwd: project, stdio: ['ignore', 'pipe', 'inherit'] })
  const [url] = await once(createInterface({ input: relay.stdout }), 'line')
  relay.kill('SIGTERM')
  match(url, /^ws:\/\/127\.0\.0\.1:\d+$/)
  deepStrictEqual(await once(relay, 'exit'), [0, null])
  console.log(`Installed from ${name}: the library, its types, its bundles and the command work.`)
}

await check('npm-pack', tarball())
await check('git', repository())
