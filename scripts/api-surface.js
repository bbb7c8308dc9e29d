// Lists what programs can rely on, one line for each export, member, signature, command and flag.
import { readFileSync } from 'node:fs'
import { resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
// TypeScript 7 has no stable API, so this is an earlier one.
import { ts } from '@ts-morph/common'
import { program as command } from '../dist/cli/program.js'

const root = fileURLToPath(new URL('..', import.meta.url))
const manifest = JSON.parse(readFileSync(resolve(root, 'package.json')))
const printer = ts.createPrinter({ removeComments: true })

const textOf = (node) =>
  printer
    .printNode(ts.EmitHint.Unspecified, node, node.getSourceFile())
    .replace(/\s+/g, ' ')
    .replace(/^(export |declare )+|;$/g, '')

function linesOf(name, node) {
  if (ts.isTypeAliasDeclaration(node) && ts.isUnionTypeNode(node.type)) {
    return node.type.types.map((option) => `${name} may be ${textOf(option)}`)
  }
  if (!ts.isClassDeclaration(node) && !ts.isInterfaceDeclaration(node)) return [`${name}: ${textOf(node)}`]
  const head = [...(node.typeParameters ?? []), ...(node.heritageClauses ?? [])].map(textOf).join(', ')
  const members = node.members.map(textOf).filter((member) => !/^(#|private )/.test(member))
  return [
    `${name}: ${ts.isClassDeclaration(node) ? 'class' : 'interface'} ${head}`.trim(),
    ...members.map((member) => `${name}.${member}`),
  ]
}

/** Types that are not exported count too, where an export names them. */
async function declarations() {
  const entries = Object.entries(manifest.exports).filter(([, { types }]) => types)
  const program = ts.createProgram(
    entries.map(([, { types }]) => resolve(root, types)),
    { module: ts.ModuleKind.NodeNext, types: [] },
  )
  const checker = program.getTypeChecker()
  const lines = []
  const seen = new Set()
  const add = (given) => {
    const symbol = given.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(given) : given
    for (const node of symbol.declarations ?? []) {
      const isOwn = resolve(node.getSourceFile().fileName).startsWith(resolve(root, 'dist'))
      if (seen.has(node) || !isOwn || !(ts.isStatement(node) || ts.isVariableDeclaration(node))) continue
      seen.add(node)
      lines.push(...linesOf(symbol.name, node))
      visit(node)
    }
  }
  const visit = (node) => {
    const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node)
    if (symbol) add(symbol)
    ts.forEachChild(node, visit)
  }
  for (const [path, { types }] of entries) {
    const name = `plaitdb${path.slice(1)}`
    // Only React Native can load plaitdb/expo, so there the declarations tell which exports are values.
    const values = path === './expo' ? undefined : await import(name)
    const isValue = (symbol) => (values ? symbol.name in values : symbol.flags & ts.SymbolFlags.Value)
    for (const symbol of checker.getExportsOfModule(
      checker.getSymbolAtLocation(program.getSourceFile(resolve(root, types))),
    )) {
      lines.push(`${name} exports ${isValue(symbol) ? '' : 'the type '}${symbol.name}`)
      add(symbol)
    }
  }
  return lines
}

function commands(parent, path) {
  return [
    [path, ...parent.registeredArguments.map((each) => (each.required ? `<${each.name()}>` : `[${each.name()}]`))].join(
      ' ',
    ),
    ...parent.options.flatMap(({ flags, envVar, argChoices = [] }) => [
      `${path} ${flags}${envVar ? ` or ${envVar}` : ''}`,
      ...argChoices.map((choice) => `${path} ${flags} may be ${choice}`),
    ]),
    ...parent.commands.flatMap((child) => commands(child, `${path} ${child.name()}`)),
  ]
}

export const surface = async () => [...(await declarations()), ...commands(command, '$ plaitdb')]
