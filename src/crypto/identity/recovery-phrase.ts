import { entropyToMnemonic, mnemonicToSeed, validateMnemonic } from '@scure/bip39'
import { wordlist } from '@scure/bip39/wordlists/english.js'
import { mistake } from '../../base/errors.js'
import type { Runtime } from '../../base/runtime.js'
import { deriveKey } from '../encryption/key-derivation.js'

const WORD_COUNTS = [12, 15, 18, 21, 24]

export function createPhrase(runtime: Runtime): string {
  return entropyToMnemonic(runtime.randomBytes(16), wordlist)
}

function refuse(problem: string): never {
  throw mistake(`This is not a recovery phrase: ${problem}`)
}

/** Case, commas and the numbers of a written list do not matter. No message shows a word. */
export async function seedOfPhrase(phrase: unknown): Promise<Uint8Array> {
  const text = Array.isArray(phrase) ? phrase.join(' ') : phrase
  if (typeof text !== 'string') refuse('it must be a string, or an array of words')
  const words =
    text
      .normalize('NFKD')
      .toLowerCase()
      .match(/[\p{L}\p{M}]+/gu) ?? []
  if (!WORD_COUNTS.includes(words.length)) refuse(`it has ${words.length} words, not 12, 15, 18, 21 or 24`)
  const unknown = words.findIndex((word) => !wordlist.includes(word))
  if (unknown >= 0) refuse(`word ${unknown + 1} is not in the English BIP-39 list`)
  const mnemonic = words.join(' ')
  if (!validateMnemonic(mnemonic, wordlist)) refuse('a word is wrong or out of order')
  return deriveKey(await mnemonicToSeed(mnemonic), 'identity')
}
