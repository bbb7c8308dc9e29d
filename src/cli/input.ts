// What people give a command: values, ids and hashes as they type them, standard input, and Ctrl-C.

import { buffer } from 'node:stream/consumers'
import { describe, mistake, PlaitError } from '../base/errors.js'
import { cidToHash, hashToCid } from '../codec/cid.js'
import { isPlainObject } from '../codec/value-encoder.js'
import type { Document } from '../database/index.js'
import type { Log } from '../log/log.js'
import { entriesIn } from '../log/traversal.js'
import type { Store } from '../stores/store.js'
import { exactValue } from './import/json/values.js'
import { note } from './output.js'

/** All CIDs of entries start alike, so a short one is their end. An id is shortened to its start. */
const SHORT = 8

export const shortHash = (cid: string): string => cid.slice(-SHORT)
export const shortId = (id: string): string => id.slice(0, SHORT)

/** An argument, or for `-` standard input without its last line end. */
export async function textOrInput(given: string): Promise<string> {
  if (given !== '-') return given
  const bytes = await buffer(process.stdin)
  try {
    return new TextDecoder('utf-8', { fatal: true }).decode(bytes).replace(/\r?\n$/, '')
  } catch (cause) {
    throw new PlaitError('MALFORMED', 'Standard input is not UTF-8 text, or is too long', { cause })
  }
}

/** A link or a phrase, which for `-` is asked for if standard input is a terminal. */
export async function secretOrInput(given: string, what: string): Promise<string> {
  if (given === '-' && process.stdin.isTTY) note(`Paste the ${what}, and press Enter and then Ctrl-D.`)
  return (await textOrInput(given)).trim()
}

/** A number is one only if it prints as it was typed, so that 01067 and 1.10 keep their digits. */
export function numberOrText(text: string): number | string {
  const number = Number(text)
  return String(number) === text && Math.abs(number) <= Number.MAX_SAFE_INTEGER ? number : text
}

export function jsonOrText(text: string): unknown {
  if (!/^\s*[[{"]|^(true|false|null)$/.test(text)) return numberOrText(text)
  try {
    return exactValue(text, 'The value')
  } catch (cause) {
    throw mistake(`${(cause as Error).message}. To store it as text, give --text`)
  }
}

export function objectOf(text: string, name: string): Document {
  const value = /^\s*\{/.test(text) ? exactValue(text, name) : undefined
  if (isPlainObject(value)) return value
  throw mistake(`${name} must be a JSON object, as in '{"name": "Ann"}', but it is ${describe(text)}`)
}

function onlyOne(found: readonly string[], given: string, what: string): string {
  if (found.length === 1) return found[0]
  if (found.length > 1)
    throw mistake(`More than one ${what} fits ${describe(given)}. Give all of it, as --json shows it`)
  throw new PlaitError('NOT_FOUND', `No ${what} fits ${describe(given)}`)
}

/** The CID of an entry, from the short form that `log` prints. */
export async function fullHash(log: Log, given: string): Promise<string> {
  if (given.length < SHORT || given.length > 2 * SHORT || cidToHash(given)) return given
  const found: string[] = []
  for await (const { entry } of entriesIn(log, [{ from: 0, to: log.state.end }])) {
    const cid = hashToCid(entry.hash)
    if (cid.endsWith(given)) found.push(cid)
  }
  return onlyOne(found, given, 'entry')
}

/** The one of these ids that starts with what was typed. */
export function idAmong(ids: Iterable<string>, given: string, what: string): string {
  if (!/^[0-9a-f]+$/.test(given) || given.length < SHORT)
    throw mistake(`Give the ${what}'s id, or at least its first ${SHORT} characters`)
  return onlyOne(
    [...new Set(ids)].filter((id) => id.startsWith(given)),
    given,
    what,
  )
}

export function fullId({ access }: Store, given: string): string {
  if (given.length < SHORT || given.length > 2 * SHORT) return given
  return idAmong([...access.get('read'), ...access.history().flatMap(({ id }) => id ?? [])], given, 'member')
}

/** Resolves to the name of the next signal that asks the process to stop. */
export function signalled(): Promise<string> {
  return new Promise((resolve) => {
    for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, resolve)
  })
}
