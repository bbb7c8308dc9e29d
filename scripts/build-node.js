// Finding and linking each file costs Node about a millisecond, and a program with a database has hundreds. So Node gets
// the entry points and the command as one bundle, in dist/node/. Each module is in it once, so that all share their
// classes and the registry of types. What loads on demand stays in files of its own.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { build } from 'rolldown'
import { esmExternalRequirePlugin } from 'rolldown/plugins'

const FOLDER = 'dist/node'

/** The packages that opening a store or running a command loads. All others are left to Node. */
const BUNDLED = [
  '@noble/ciphers',
  '@noble/curves',
  '@noble/ed25519',
  '@noble/hashes',
  'cborg',
  'commander',
  'crc-32',
  'multiformats',
  'snappyjs',
]

function licenseOf(root, name) {
  const folder = join(root, 'node_modules', name)
  const files = readdirSync(folder).filter((file) => /^licen[cs]e/i.test(file))
  const { version, license } = JSON.parse(readFileSync(join(folder, 'package.json')))
  return [`${name} ${version} (${license})`, ...files.map((file) => readFileSync(join(folder, file)))].join('\n\n')
}

/** A module and all that it imports, but not on demand. */
function loadedWith(start, graph) {
  const found = new Set([start])
  for (const id of found) for (const other of graph.getModuleInfo(id)?.importedIds ?? []) found.add(other)
  return found
}

/**
 * The bundler makes a file for each set of entry points that share a module, and a start would load dozens. So what a
 * start needs is gathered in these few. Each group takes its modules' imports along, unless an earlier group has them.
 */
function groupsFor(root) {
  const path = (name) => join(root, 'dist', name)
  const isIn = (folder, id) => id.startsWith(path(folder))
  const starts = ['index.js', 'database/index.js', 'stores/encryption/index.js', 'cli/run.js']
  let loaded
  const group = (name, takes) => ({
    debugName: name,
    name(id, graph) {
      loaded ??= starts.map((start) => loadedWith(path(start), graph))
      const [core, database, encryption, command] = loaded.map((modules) => modules.has(id))
      return takes(id, { core, database, encryption, command }) ? name : null
    },
  })
  // Other parts use these too, and must not load the database or the command for them.
  const isCommon = (id) => isIn('', id) && !isIn('database/', id) && !isIn('cli/', id)
  return [
    group(
      'core',
      (id, by) => by.core || (by.database && by.encryption) || (isCommon(id) && (by.database || by.command)),
    ),
    group('encryption', (_id, by) => by.encryption),
    group('documents', (_id, by) => by.database && by.command),
    // The entry point stays out, since it registers the type.
    group('database', (id, by) => by.database && id !== path('database/index.js')),
    group('command', (id, by) => by.command && isIn('cli/', id)),
    // The hooks use Yjs, so they also get a CommonJS build. Both builds must find the same provider.
    group('react-provider', (id) => id === path('react/provider.js')),
  ]
}

export async function buildNode(root) {
  const manifest = JSON.parse(readFileSync(join(root, 'package.json')))
  const packages = { ...manifest.dependencies, ...manifest.optionalDependencies, ...manifest.peerDependencies }
  const external = [...Object.keys(packages).filter((name) => !BUNDLED.includes(name)), '#ws']
  const input = { command: 'dist/cli/run.js' }
  for (const entry of Object.values(manifest.exports).filter(({ node }) => node)) {
    input[basename(entry.node.default ?? entry.node, '.js')] = entry.default
  }
  await build({
    cwd: root,
    input,
    platform: 'node',
    external: (id) => external.some((name) => id === name || id.startsWith(`${name}/`)),
    // Without the second, the bundle would make a `require` from `import.meta.url`, which a CommonJS bundle of it lacks.
    plugins: [esmExternalRequirePlugin({ external: [/^node:/] })],
    preserveEntrySignatures: 'strict',
    output: {
      dir: FOLDER,
      comments: { annotation: true, jsdoc: false, legal: false },
      charset: 'ascii',
      keepNames: true,
      codeSplitting: { groups: groupsFor(root) },
    },
  })
  writeFileSync(join(root, FOLDER, 'LICENSES.txt'), BUNDLED.map((name) => licenseOf(root, name)).join('\n\n'))
}
