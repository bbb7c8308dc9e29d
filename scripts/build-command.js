// Bundles the command into dist/command/, so that it starts sooner. What it loads on demand stays in files of its own.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'rolldown'

/** The packages that every command loads. All others are left to Node. */
const BUNDLED = ['@noble/ed25519', '@noble/hashes', 'cborg', 'commander', 'crc-32', 'multiformats', 'snappyjs']

function licenseOf(root, name) {
  const folder = join(root, 'node_modules', name)
  const files = readdirSync(folder).filter((file) => /^licen[cs]e/i.test(file))
  const { version, license } = JSON.parse(readFileSync(join(folder, 'package.json')))
  return [`${name} ${version} (${license})`, ...files.map((file) => readFileSync(join(folder, file)))].join('\n\n')
}

export async function buildCommand(root) {
  const manifest = JSON.parse(readFileSync(join(root, 'package.json')))
  const packages = { ...manifest.dependencies, ...manifest.optionalDependencies, ...manifest.peerDependencies }
  const external = [...Object.keys(packages).filter((name) => !BUNDLED.includes(name)), '#ws']
  // All that loads at the start goes in one file, since each further one costs Node a millisecond.
  await build({
    cwd: root,
    input: 'dist/cli/run.js',
    platform: 'node',
    external: (id) => external.some((name) => id === name || id.startsWith(`${name}/`)),
    preserveEntrySignatures: 'allow-extension',
    output: {
      dir: 'dist/command',
      comments: false,
      codeSplitting: { groups: [{ name: 'start', tags: ['$initial'] }] },
    },
  })
  writeFileSync(join(root, 'dist/command/LICENSES.txt'), BUNDLED.map((name) => licenseOf(root, name)).join('\n\n'))
}
