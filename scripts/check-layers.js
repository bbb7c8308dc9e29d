// Fails if an import in src/ points to a higher layer, or files or directories import each other in a circle.
import { readdirSync, readFileSync } from 'node:fs'
import { posix } from 'node:path'
import { fileURLToPath } from 'node:url'

/** From the top. A directory may import from its own layer and those below. */
const LAYERS = [
  ['cli', 'react', 'expo'],
  ['relay', 'accounts'],
  ['database', 'plugins', 'yjs', 'backup', 'files'],
  ['index.ts'],
  ['peer'],
  ['stores'],
  ['sync', 'transport'],
  ['log', 'access'],
  ['storage', 'crypto', 'codec'],
  ['base'],
]
/** The conditional imports of package.json. */
const { imports: CONDITIONS } = JSON.parse(readFileSync(new URL('../package.json', import.meta.url)))

const source = process.argv[2] ?? fileURLToPath(new URL('../src/', import.meta.url))
const files = readdirSync(source, { recursive: true })
  .map((file) => file.replaceAll('\\', '/'))
  .filter((file) => file.endsWith('.ts'))
const partOf = (file) => file.split('/')[0]
const layerOf = (file) => LAYERS.findIndex((parts) => parts.includes(partOf(file)))

/** Imports of types count too, and so do those that load on demand. */
function importsOf(file) {
  const text = readFileSync(posix.join(source, file), 'utf8')
  return [...text.matchAll(/\b(?:from |import |import\()'([.#][^']*)'/g)]
    .flatMap(([, name]) =>
      name in CONDITIONS
        ? Object.values(CONDITIONS[name])
            .filter((path) => path.startsWith('.'))
            .map((path) => posix.relative('dist', path))
        : posix.join(posix.dirname(file), name),
    )
    .map((path) => path.replace(/\.js$/, '.ts'))
}

function cyclesIn(graph) {
  const [done, cycles] = [new Set(), []]
  const visit = (node, path) => {
    if (path.includes(node)) cycles.push([...path.slice(path.indexOf(node)), node].join(' → '))
    else if (!done.has(node)) for (const next of new Set(graph.get(node))) visit(next, [...path, node])
    done.add(node)
  }
  for (const node of graph.keys()) visit(node, [])
  return cycles.map((cycle) => `A cycle: ${cycle}`)
}

const byFile = new Map(files.map((file) => [file, importsOf(file)]))
const byPart = new Map(files.map((file) => [partOf(file), []]))
const problems = files.filter((file) => layerOf(file) < 0).map((file) => `${file} is in no layer`)
for (const [file, imported] of byFile) {
  for (const other of imported.filter((other) => partOf(other) !== partOf(file))) {
    byPart.get(partOf(file)).push(partOf(other))
    if (layerOf(other) < layerOf(file)) problems.push(`${file} imports ${other}, of a higher layer`)
  }
}
problems.push(...cyclesIn(byPart), ...cyclesIn(byFile))
console.log(problems.join('\n') || `The imports of ${files.length} files follow the layers, with no cycle.`)
process.exitCode = Number(problems.length > 0)
