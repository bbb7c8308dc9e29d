// Reads one JSON value, and refuses what `JSON.parse` would change without a word.
import { describe, malformed, PlaitError } from '../../../base/errors.js'
import { endOfString, fromExtendedJson, parseValue } from '../../../database/transfer/extended-json.js'

/** As many as any program prints of a double. */
const MOST_DIGITS = 17

/** Why a number cannot hold what a numeral says, if it cannot. */
export function lossIn(numeral: string): 'range' | 'digits' | undefined {
  if (numeral.length <= MOST_DIGITS && !/e/i.test(numeral)) return undefined
  const digits = numeral.split(/e/i)[0].replace(/\D/g, '').replace(/^0+/, '')
  const number = Number(numeral)
  if (!Number.isFinite(number) || (number === 0 && digits !== '')) return 'range'
  return /[1-9]/.test(digits.slice(MOST_DIGITS)) ? 'digits' : undefined
}

function keysIn(value: unknown): number {
  if (typeof value !== 'object' || value === null) return 0
  const members = Object.values(value)
  return members.reduce((count: number, member) => count + keysIn(member), Array.isArray(value) ? 0 : members.length)
}

/** For text that is known to be JSON. */
function checkTokens(text: string, name: string, rounds: boolean | undefined): void {
  const tokens = /["{}:]|-?\d[\d.eE+-]*/g
  const objects: Set<string>[] = []
  let [start, end] = [0, 0]
  for (let match = tokens.exec(text); match; match = tokens.exec(text)) {
    const [token] = match
    if (token === '"') {
      start = match.index
      end = endOfString(text, start + 1)
      tokens.lastIndex = end
    } else if (token === '{') objects.push(new Set())
    else if (token === '}') objects.pop()
    else if (token === ':') {
      const [key, keys] = [JSON.parse(text.slice(start, end)), objects.at(-1) as Set<string>]
      if (keys.has(key)) throw malformed(`${name} has the key ${describe(key)} twice in one object`)
      keys.add(key)
    } else if (/[.e]/i.test(token)) {
      const loss = lossIn(token)
      if (loss === 'range') throw malformed(`${name} has the number ${describe(token)}, which is out of range`)
      if (loss && !rounds) {
        const cure = rounds === undefined ? '' : '. --round takes the nearest'
        throw malformed(`${name} has ${describe(token)}, with more digits than a number holds${cure}`)
      }
    }
  }
}

export interface Exactness {
  /** Takes the nearest number to one with too many digits. */
  rounds?: boolean
  /** How many keys the text has, if that is known, which saves looking for doubled ones. */
  keys?: number
}

/** Extended JSON. Long integers keep their digits, as bigints. */
export function exactValue(text: string, name: string, { rounds, keys }: Exactness = {}): unknown {
  const parsed = parseValue(text, name)
  let value: unknown
  try {
    value = fromExtendedJson(parsed, '')
  } catch (cause) {
    const { code, message } = cause as PlaitError
    throw new PlaitError(code, `${name}: ${message.replace(/^"\./, '"')}`, { cause })
  }
  if (keys !== keysIn(parsed) || /[\d.]{19}|[:,[\s]-?[\d.]{1,19}e[+-]?\d{3}/i.test(text))
    checkTokens(text, name, rounds)
  return value
}
