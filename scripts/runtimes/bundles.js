import { deepStrictEqual, match } from 'node:assert'
import { mkdtempSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'
import { run } from './run.js'

/** esbuild's ES modules have no `require`, which every CommonJS dependency needs to reach Node's own modules. */
const BANNER = "import { createRequire as requireAt } from 'node:module'; const require = requireAt(import.meta.url);"
const FORMATS = { cjs: { format: 'cjs' }, mjs: { format: 'esm', banner: { js: BANNER } } }

/** Runs a bundled server beside `node_modules`, and in `elsewhere`, which has none above it. */
export async function checkBundles(project, elsewhere, nodes) {
  for (const [extension, options] of Object.entries(FORMATS)) {
    for (const place of [project, elsewhere]) {
      const outfile = join(place, `bundle.${extension}`)
      const entryPoints = [join(project, 'server.js')]
      const { warnings } = await build({ entryPoints, bundle: true, platform: 'node', outfile, ...options })
      deepStrictEqual(warnings, [])
      for (const node of nodes) await checkBundle(node, outfile, place === project, elsewhere)
    }
  }
}

async function checkBundle(node, file, hasPackages, cwd) {
  const serve = async (...args) => JSON.parse((await run(cwd, node, file, ...args)).stdout)
  const counted = (count) => ({ count, atStart: [], hasSodium: hasPackages })
  deepStrictEqual(await serve(), counted(1))

  const directory = mkdtempSync(join(cwd, 'data-'))
  const ownSqlite = await run(cwd, node, '--print', "Boolean(process.getBuiltinModule('node:sqlite'))")
  if (hasPackages || ownSqlite.stdout.trim() === 'true') {
    deepStrictEqual([await serve(directory), await serve(directory)], [counted(1), counted(2)])
  } else {
    const { code, message } = await serve(directory)
    deepStrictEqual(code, 'UNSUPPORTED')
    match(message, /Use Node 22.13 or later, or install @photostructure\/sqlite/)
  }
}
