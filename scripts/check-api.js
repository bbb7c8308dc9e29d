// Fails if a line of scripts/api.txt is no longer true of the built package, or the package has something that it lacks.
// `--record` adds what is new. It never removes a line: programs written against a release must keep working.
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { surface } from './api-surface.js'

const options = {
  record: { type: 'boolean' },
  file: { type: 'string', default: fileURLToPath(new URL('api.txt', import.meta.url)) },
}
const { record, file } = parseArgs({ options }).values
const recorded = new Set(existsSync(file) ? readFileSync(file, 'utf8').trimEnd().split(/\r?\n/) : [])
const current = new Set(await surface())
const gone = [...recorded].filter((line) => !current.has(line))
const added = [...current].filter((line) => !recorded.has(line))

function fail(lines, message) {
  if (lines.length === 0) return
  console.error(`${message}\n${lines.map((line) => `  ${line}`).join('\n')}`)
  process.exitCode = 1
}

fail(gone, 'These have gone or changed. Bring them back, or edit their lines if every use of them still works:')
if (record) writeFileSync(file, `${[...recorded, ...added].sort().join('\n')}\n`)
else fail(added, 'These are new. If they are meant to be public, run `npm run check-api -- --record`:')
if (!process.exitCode) console.log(`All ${current.size} public exports, signatures and flags are there.`)
