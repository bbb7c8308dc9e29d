import { execFileSync } from 'node:child_process'
import { chmodSync, rmSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { buildCommand } from './build-command.js'
import { buildCommonJs } from './build-commonjs.js'

const inRoot = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url))
const compiler = fileURLToPath(new URL('./bin/tsc', import.meta.resolve('typescript/package.json')))

rmSync(inRoot('dist'), { recursive: true, force: true })
try {
  execFileSync(process.execPath, [compiler, '--project', inRoot('tsconfig.json')], { stdio: 'inherit' })
} catch {
  process.exit(1)
}
await buildCommonJs(inRoot(''))
await buildCommand(inRoot(''))
chmodSync(inRoot('dist/cli/main.js'), 0o755)
