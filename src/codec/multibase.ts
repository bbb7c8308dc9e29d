// An address may be written in any multibase, and is parsed before a page has loaded anything else. The decoders of
// `multiformats` would take 2 kB of that first download, so these stand in for them. A test compares the two.
import { malformed } from '../base/errors.js'
import { type Binary, fromBinary } from './bytes.js'

const DIGITS = '0123456789'
const LOWER = 'abcdefghijklmnopqrstuvwxyz'
const UPPER = LOWER.toUpperCase()
const BASE36 = DIGITS + LOWER
const base58 = (letters: string): string => (DIGITS + letters).replace(/[0OIl]/g, '')

export const BASE32 = `${LOWER}234567`
export const BASE58 = base58(UPPER + LOWER)
export const BASE64_URL = `${UPPER}${LOWER}${DIGITS}-_`

/** Each alphabet, by the prefixes that name it. */
const ALPHABETS: readonly [prefixes: string, alphabet: string][] = [
  ['bBcC', BASE32],
  ['0', '01'],
  ['7', DIGITS.slice(0, 8)],
  ['9', DIGITS],
  ['fF', BASE36.slice(0, 16)],
  ['vVtT', BASE36.slice(0, 32)],
  ['h', 'ybndrfg8ejkmcpqxot1uwisza345h769'],
  ['kK', BASE36],
  ['z', BASE58],
  ['Z', base58(LOWER + UPPER)],
  ['mM', `${UPPER}${LOWER}${DIGITS}+/`],
  ['uU', BASE64_URL],
  [
    '🚀',
    '🚀🪐☄🛰🌌🌑🌒🌓🌔🌕🌖🌗🌘🌍🌏🌎🐉☀💻🖥💾💿😂❤😍🤣😊🙏💕😭😘👍😅👏😁🔥🥰💔💖💙😢🤔😆🙄💪😉☺👌🤗💜😔😎😇🌹🤦🎉💞✌✨🤷😱😌🌸🙌😋💗💚😏💛🙂💓🤩😄😀🖤😃💯🙈👇🎶😒🤭❣😜💋👀😪😑💥🙋😞😩😡🤪👊🥳😥🤤👉💃😳✋😚😝😴🌟😬🙃🍀🌷😻😓⭐✅🥺🌈😈🤘💦✔😣🏃💐☹🎊💘😠☝😕🌺🎂🌻😐🖕💝🙊😹🗣💫💀👑🎵🤞😛🔴😤🌼😫⚽🤙☕🏆🤫👈😮🙆🍻🍃🐶💁😲🌿🧡🎁⚡🌞🎈❌✊👋😰🤨😶🤝🚶💰🍓💢🤟🙁🚨💨🤬✈🎀🍺🤓😙💟🌱😖👶🥴▶➡❓💎💸⬇😨🌚🦋😷🕺⚠🙅😟😵👎🤲🤠🤧📌🔵💅🧐🐾🍒😗🤑🌊🤯🐷☎💧😯💆👆🎤🙇🍑❄🌴💣🐸💌📍🥀🤢👅💡💩👐📸👻🤐🤮🎼🥵🚩🍎🍊👼💍📣🥂',
  ],
]
const IN_EITHER_CASE = /^[bcfvtk]/i

/**
 * The bytes of a text in an alphabet. If its size is a power of two, each letter stands for some bits, as in RFC 4648.
 * Otherwise the text is one number, which takes quadratic time to read.
 */
export function decodeBase(text: string, alphabet: string): Uint8Array {
  const letters = [...alphabet]
  const width = Math.log2(letters.length)
  const isNumber = width % 1 > 0
  const bytes: number[] = []
  let [end, held, bits, number] = [text.length, 0, 0, 0n]
  while (!isNumber && width < 8 && text[end - 1] === '=') end--
  for (const letter of text.slice(0, end)) {
    const digit = letters.indexOf(letter)
    if (digit < 0) throw malformed('a letter is not of its alphabet')
    if (isNumber) {
      number = number * BigInt(letters.length) + BigInt(digit)
      // Each zero in front stands for a byte.
      if (number === 0n) bytes.push(0)
      continue
    }
    held = (held << width) | digit
    bits += width
    if (bits < 8) continue
    bits -= 8
    bytes.push(held >> bits)
    held &= (1 << bits) - 1
  }
  if (bits >= width || held > 0) throw malformed('the text ends within a byte')
  for (const zeros = bytes.length; number > 0n; number >>= 8n) bytes.splice(zeros, 0, Number(number & 255n))
  return Uint8Array.from(bytes)
}

/** Gives nothing for an unknown prefix. */
export function decodeMultibase(text: string): Uint8Array | undefined {
  const [prefix] = text
  const alphabet = ALPHABETS.find(([prefixes]) => [...prefixes].includes(prefix))?.[1]
  const body = text.slice(prefix?.length)
  if (prefix === '\0') return fromBinary(body as Binary)
  const lowered = IN_EITHER_CASE.test(text) ? body.replace(/[A-Z]/g, (letter) => letter.toLowerCase()) : body
  return alphabet === undefined ? undefined : decodeBase(lowered, alphabet)
}
