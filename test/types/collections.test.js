import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { getLibFiles, ts } from '@ts-morph/common'
import { expect, test } from 'vitest'
import { blocksOf, read } from '../support/pages.js'
import { run } from '../support/processes.js'
import { directory } from '../support/world.js'
import { wideCollection, wideProgram } from './wide-schema.js'

const inCheckout = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url))
const FLAGS = '--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --types node --preserveSymlinks'

/** Writes files into a project that has the package installed, so that they see no more of it than a user does. */
function project(files) {
  const cwd = directory()
  const modules = join(cwd, 'node_modules')
  mkdirSync(join(modules, 'plaitdb'), { recursive: true })
  cpSync(inCheckout('package.json'), join(modules, 'plaitdb/package.json'))
  symlinkSync(inCheckout('dist'), join(modules, 'plaitdb/dist'), 'junction')
  for (const name of readdirSync(inCheckout('node_modules')).filter((name) => !/^\.|^plaitdb$/.test(name)))
    symlinkSync(inCheckout(`node_modules/${name}`), join(modules, name), 'junction')
  for (const [name, text] of Object.entries({ ...files, 'package.json': '{ "type": "module" }' }))
    writeFileSync(join(cwd, name), text)
  return cwd
}

async function compile(files, ...flags) {
  const cwd = project(files)
  const args = [inCheckout('node_modules/typescript/bin/tsc'), ...FLAGS.split(' '), ...flags, ...Object.keys(files)]
  const compiler = run(process.execPath, args, { cwd })
  return { code: (await compiler.ended).code, lines: compiler.lines }
}

const fixtures = (...names) => Object.fromEntries(names.map((name) => [name, read(`test/types/${name}`)]))

test('mistakes are refused, while released programs and the manual compile', async () => {
  const blocks = blocksOf('docs/types.md', 'ts')
  expect(blocks).not.toEqual([])
  const files = {
    ...fixtures('shop.ts', 'checked.ts', 'history.ts', 'released.ts', 'database.ts'),
    'manual.ts': blocks.join(''),
  }
  expect(await compile(files, '--declaration')).toEqual({ code: 0, lines: [] })
})

test('released programs compile without strictNullChecks', async () => {
  expect(await compile(fixtures('released.ts'), '--strictNullChecks', 'false')).toEqual({ code: 0, lines: [] })
})

test('an error points at the mistake and names it', async () => {
  const mistakes = [
    ["users.find({ age: 1, 'address.ctiy': 'Oslo' })", "'address.ctiy'", 'NoField<"address.ctiy">'],
    ["users.find({ 'address.zip': { $gtt: 1 } })", '$gtt', "Did you mean to write '$gt'?"],
    ["users.updateOne({}, { $set: { 'pets.$.legs': 'a' } })", "'pets", "'string' is not assignable to type 'number'"],
    ['users.updateOne({}, { $inc: { name: 1 } })', 'name', '$inc needs a number, and name is not one'],
    ["users.page({}, { pick: ['age', 'pets.nmae'] })", "'pets", 'NoField<"pets.nmae">'],
    ["users.distinct('pets.nmae')", "'pets", 'NoField<"pets.nmae">'],
    ["users.findById(1, ['age']).then((user) => user?.name)", 'name', "'name' does not exist on type '{ age: number;"],
    ["db.initCollection('users', { indexes: ['age', 'nmae'] })", "'nmae'", 'NoField<"nmae">'],
    ["db.collection('usres')", "'usres'", '"users"'],
  ]
  const program = [...mistakes.map(([code]) => code), "import { db, users } from './shop.js'"].join('\n')
  const { lines } = await compile({ ...fixtures('shop.ts'), 'main.ts': program })
  const errors = lines.join('\n').split(/\n(?! )/)
  expect(errors.map((error) => error.split(':')[0])).toEqual(
    mistakes.map(([code, part], at) => `main.ts(${at + 1},${code.indexOf(part) + 1})`),
  )
  expect(errors).toEqual(mistakes.map(([, , message]) => expect.stringContaining(message)))
  expect(errors.filter((error) => error.length > 300)).toEqual([])
})

test('100 calls on a schema of 50 fields take the compiler a bounded number of steps', async () => {
  const { code, lines } = await compile({ 'main.ts': wideProgram(50) }, '--extendedDiagnostics', '--singleThreaded')
  expect(code).toBe(0)
  expect(Number(/^Instantiations: +(\d+)$/m.exec(lines.join('\n'))[1])).toBeLessThan(110_000)
})

test('an editor completes the name of a field in a bounded number of steps', () => {
  const main = `${project({}).replaceAll('\\', '/')}/main.ts`
  const texts = new Map(getLibFiles().map(({ fileName, text }) => [`/${fileName}`, text]))
  const readFile = (name) => texts.get(name) ?? (existsSync(name) ? readFileSync(name, 'utf8') : undefined)
  let call
  const editor = ts.createLanguageService({
    getScriptFileNames: () => [main],
    getScriptVersion: (name) => (name === main ? call : ''),
    getScriptSnapshot: (name) => ts.ScriptSnapshot.fromString(readFile(name) ?? ''),
    getCurrentDirectory: () => '/',
    getCompilationSettings: () => ({ strict: true, module: ts.ModuleKind.NodeNext, types: [], preserveSymlinks: true }),
    getDefaultLibFileName: () => '/lib.es2023.d.ts',
    fileExists: (name) => texts.has(name) || existsSync(name),
    readFile,
  })
  for (call of ["docs.distinct('')", "docs.find({}, [''])", "docs.find({}, null, { pick: [''] })"]) {
    texts.set(main, `${wideCollection(50)}\n${call}`)
    const { entries } = editor.getCompletionsAtPosition(main, texts.get(main).lastIndexOf("'"), {})
    expect(entries.map(({ name }) => name)).toContain('f49')
    expect(editor.getProgram().getInstantiationCount(), call).toBeLessThan(20_000)
  }
})
