// What the commands have in common: their first flags, their examples, and the parsers of arguments.
import { type Command, InvalidArgumentError, Option } from 'commander'
import { LOCAL } from '../base/limits.js'

export interface Flags {
  directory: string
  json?: boolean
  password?: string
  pruneAfter?: number
}

export interface NetworkFlags extends Flags {
  peer?: string[]
  timeout: number
}

export function whole(text: string): number {
  if (/^\d{1,15}$/.test(text)) return Number(text)
  throw new InvalidArgumentError('It must be a whole number.')
}

export function port(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) <= 65_535) return Number(text)
  throw new InvalidArgumentError('A port is a number from 0 to 65535.')
}

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 }

export function duration(text: string): number {
  const [, count, unit] = /^(\d{1,9}(?:\.\d+)?)(ms|[smhd])$/.exec(text) ?? []
  if (unit) return Number(count) * UNIT_MS[unit]
  throw new InvalidArgumentError('A time has a unit, as in 500ms, 30s, 10m, 2h or 7d.')
}

export const repeated = (text: string, before: string[] = []): string[] => [...before, text]

export const commaSeparated = (text: string, before: string[] = []): string[] => [...before, ...text.split(',')]

/** Makes a `--directory` before a subcommand count as one after it. */
export const passesDirectory = (parent: Command): Command =>
  parent.enablePositionalOptions().hook('preSubcommand', (_, command) => {
    const { directory } = parent.opts()
    if (directory !== undefined) command.setOptionValueWithSource('directory', directory, 'cli')
  })

/** A command that only has subcommands, which get its `--directory`. */
export const takesDirectory = (group: Command): Command =>
  passesDirectory(group).option('-d, --directory <path>', 'the same as after the command')

export const addGroup = (program: Command, name: string, description: string, example: string): Command =>
  takesDirectory(program.command(name).description(description)).addHelpText(
    'after',
    `\nExample:\n  plaitdb ${example}`,
  )

/** `usage` is its name and arguments. Each example follows "plaitdb". */
export function addPlainCommand(program: Command, usage: string, description: string, ...examples: string[]): Command {
  const lines = examples.map((example) => `\n  plaitdb ${example}`).join('')
  const common = [
    new Option('-d, --directory <path>', "where this device's stores and identity are")
      .env('PLAITDB_DIRECTORY')
      .default('./plaitdb'),
    new Option('--json', 'print JSON, for scripts'),
  ]
  const command = program.command(usage).description(description)
  for (const option of common) command.addOption(option)
  return command.addHelpText('after', `\nExample${examples.length > 1 ? 's' : ''}:${lines}`)
}

/** A command that may open a store with a password. */
export const addCommand = (...args: Parameters<typeof addPlainCommand>): Command =>
  addPlainCommand(...args).addOption(new Option('--password <text>', 'of a private store').env('PLAITDB_PASSWORD'))

export const expiresFlag = (noun: string, defaultMs: number, shown: string): Option =>
  new Option('--expires <time>', `how long the ${noun} holds`).argParser(duration).default(defaultMs, shown)

export const peerFlag = (fallback = 'those that the store was last synced with'): Option =>
  new Option('--peer <url>', `a relay or a listening device; may be repeated (default: ${fallback})`).argParser(
    repeated,
  )

export const timeoutFlag = (): Option =>
  new Option('--timeout <time>', 'how long to wait for a peer that sends nothing')
    .argParser(duration)
    .default(LOCAL.timeoutMs, '30s')

export const pruneAfterFlag = (fallback = 'never'): Option =>
  new Option(
    '--prune-after <time>',
    `how long after an erasure or a compaction the bytes are removed here (default: ${fallback})`,
  )
    .env('PLAITDB_PRUNE_AFTER')
    .argParser((text) => (/^\d+$/.test(text) ? whole(text) : duration(text)))

export const collectionFlag = (): Option => new Option('-c, --collection <name>', 'which collection of a database')

export const phraseFlag = (description: string, variable: string): Option =>
  new Option('--phrase <words>', description).env(variable)
