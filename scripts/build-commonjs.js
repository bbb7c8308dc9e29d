// Adds to dist/node/ what `require` needs to share one copy of Yjs with its app. src/yjs/commonjs.cts says how that works.
import { readFileSync, writeFileSync } from 'node:fs'
import { join, posix } from 'node:path'
import { build } from 'esbuild'

const USES_YJS = /^(yjs|y-protocols\/.*)$/

const asCommonJs = (path) => path.replace(/\.js$/, '.cjs')

/** The files of the bundle under these entry points that import Yjs, directly or through others. */
async function filesThatUseYjs(root, entryPoints) {
  const options = { absWorkingDir: root, bundle: true, platform: 'node', format: 'esm', packages: 'external' }
  const { metafile } = await build({ ...options, entryPoints, outdir: 'dist/unwritten', write: false, metafile: true })
  const found = new Set()
  for (let before = -1; before < found.size; ) {
    before = found.size
    for (const [file, { imports }] of Object.entries(metafile.inputs)) {
      if (imports.some(({ path }) => USES_YJS.test(path) || found.has(path))) found.add(file)
    }
  }
  return found
}

export async function buildCommonJs(root) {
  const { exports } = JSON.parse(readFileSync(join(root, 'package.json')))
  const entries = Object.values(exports).filter(({ node }) => node?.require)
  const files = await filesThatUseYjs(
    root,
    entries.map((entry) => entry.node.default),
  )
  const absolute = new Set([...files].map((file) => join(root, file)))
  const keepImports = {
    name: 'keep-imports',
    setup: (bundler) =>
      bundler.onResolve({ filter: /./ }, ({ kind, path, resolveDir }) =>
        kind === 'entry-point'
          ? undefined
          : { path: absolute.has(join(resolveDir, path)) ? asCommonJs(path) : path, external: true },
      ),
  }
  await build({
    absWorkingDir: root,
    entryPoints: [...files],
    outbase: 'dist',
    outdir: 'dist',
    outExtension: { '.js': '.cjs' },
    bundle: true,
    platform: 'node',
    format: 'cjs',
    plugins: [keepImports],
  })
  for (const entry of entries) {
    const from = (path) => `./${posix.relative(posix.dirname(entry.node.require), path)}`
    const [chooser, cjs, esm] = ['dist/yjs/commonjs.cjs', asCommonJs(entry.node.default), entry.node.default].map(from)
    const text = `module.exports = require('${chooser}')() ? require('${cjs}') : require('${esm}')\n`
    writeFileSync(join(root, entry.node.require), text)
  }
}
