// All that the command writes to a terminal passes through here, so that stored text stays text.
import { messageOf, printable, toPlaitError } from '../base/errors.js'
import { toExtendedJson } from '../database/transfer/extended-json.js'
import { systemCode } from '../storage/files/files.js'

const CHUNK_CHARACTERS = 64 * 1024
const REDRAW_MS = 100
const BAR_CELLS = 24

export type Pieces<Piece = string> = Iterable<Piece> | AsyncIterable<Piece>
export type Sink = (data: string | Uint8Array) => Promise<unknown>

/** The reader of standard output has gone away, which ends a command quietly. */
export class OutputClosed extends Error {}

export const toStandardOutput: Sink = (data) =>
  new Promise<void>((resolve, reject) => {
    if (process.stdout.isTTY) clearProgress()
    process.stdout.write(data, (error) => {
      if (!error) resolve()
      else if (systemCode(process.stdout.errored ?? error) === 'EPIPE') reject(new OutputClosed())
      else reject(toPlaitError(error, 'STORAGE_FAILED', 'Cannot write the output'))
    })
  })

/** Writes many small pieces as few large ones. */
export async function pour(pieces: Pieces, sink: Sink = toStandardOutput): Promise<void> {
  let chunk = ''
  for await (const piece of pieces) {
    chunk += piece
    if (chunk.length < CHUNK_CHARACTERS) continue
    await sink(chunk)
    chunk = ''
  }
  if (chunk !== '') await sink(chunk)
}

/** Keeps line feeds and tabs. */
export const printableLines = (text: string): string => text.replace(/[^\n\t]+/g, printable)

/** Extended JSON on one line. The escapes that make it printable are JSON's own. */
export const jsonOf = (value: unknown): string => printable(JSON.stringify(toExtendedJson(value ?? null)))

export async function* jsonArray(items: Pieces<unknown>, indent = ''): AsyncGenerator<string> {
  let before = '['
  for await (const item of items) {
    yield `${before}\n${indent}  ${jsonOf(item)}`
    before = ','
  }
  yield before === '[' ? '[]' : `\n${indent}]`
}

export async function* jsonListOf(items: Pieces<unknown>): AsyncGenerator<string> {
  yield* jsonArray(items)
  yield '\n'
}

export const printJsonArray = (items: Pieces<unknown>): Promise<void> => pour(jsonListOf(items))

export const print = (...lines: string[]): Promise<unknown> =>
  toStandardOutput(lines.map((line) => `${printable(line)}\n`).join(''))

/** Prints `value` for scripts, or `lines` for people. */
export const answer = ({ json }: { json?: boolean }, value: unknown, ...lines: string[]): Promise<unknown> =>
  json ? print(jsonOf(value)) : print(...lines)

/** For people alone, on standard error. */
export function note(text: string): void {
  clearProgress()
  process.stderr.write(`${printable(text)}\n`)
}

/** The library's messages name its own calls, which have their counterparts here. */
const IN_COMMANDS: [RegExp, string][] = [
  [/Only the ids in store\.access\.get\('\w+'\) are/, '"plaitdb list <store>" shows who is'],
  [/Use join\(\) for it/, 'Use "plaitdb join" for it'],
  [/Use open\(\) for it/, 'Use "plaitdb sync" for it'],
  [/Fetch them with syncFromHeadHash\(\) first/, 'Sync first'],
  [/Connect to a peer that has this store to refill it/, '"plaitdb verify --repair" refills it from a peer'],
  [/Repair it first, or allow damage/, 'Or back up the intact part with --allow-damage'],
  [/Use its invite\(\), setRole\(\) or remove\(\)/, 'Use "plaitdb workspace"'],
  [/Use that account's removeDevice\(\)/, 'Use "plaitdb account remove"'],
  [/use setRole with/, 'use "plaitdb workspace role" with'],
  [/Use Workspace\.recover for it/, 'Use "plaitdb workspace recover" for it'],
  [/a new one, from Identity\.createPhrase\(\)/, 'the one that "plaitdb workspace create --new-phrase" printed'],
  [/Give it fewer with the option `peers`/, 'Give it fewer with --peer'],
  [/\. list\(\) has both/, '. "plaitdb workspace stores" shows both'],
  [/`passphrase`/g, 'PLAITDB_PASSPHRASE'],
  [/`password`/g, '--password'],
]

export const explained = (error: unknown): string =>
  IN_COMMANDS.reduce((text, [call, command]) => text.replace(call, command), messageOf(error))

export const warn = (problem: unknown): void =>
  note(`warning: ${typeof problem === 'string' ? problem : explained(problem)}`)

/** The command goes on, and ends with a failure. */
export function fail(problem: unknown): void {
  note(`error: ${typeof problem === 'string' ? problem : explained(problem)}`)
  process.exitCode = 1
}

export function counted(count: number, one: string, many = `${one}s`): string {
  return `${count.toLocaleString('en')} ${count === 1 ? one : many}`
}

/** What commands call a store, which may be in a workspace. */
export const fullName = (workspace: string | undefined, store: string): string =>
  workspace === undefined ? store : `${workspace}/${store}`

/** In UTC, as ISO 8601. */
export const timeOf = (ms: number): string => new Date(ms).toISOString()

let drawnAt: number | undefined

export function clearProgress(): void {
  if (drawnAt !== undefined) process.stderr.write('\r\x1b[K')
  drawnAt = undefined
}

/** Draws a bar on standard error, if that is a terminal. `label` must not be users' text. */
export function showProgress(label: string, done: number, total: number): void {
  const now = performance.now()
  if (!process.stderr.isTTY || process.env.TERM === 'dumb' || now - (drawnAt ?? -Infinity) < REDRAW_MS) return
  drawnAt = now
  const share = Math.min(1, done / (total || 1))
  const bar = '#'.repeat(Math.round(share * BAR_CELLS)).padEnd(BAR_CELLS, '-')
  const line = `${label} [${bar}] ${Math.floor(share * 100)}%`
  process.stderr.write(`\r${line.slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`)
}
