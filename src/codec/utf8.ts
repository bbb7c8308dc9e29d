import { malformed } from '../base/errors.js'

const encoder = new TextEncoder()
// Without `ignoreBOM` a leading U+FEFF would vanish from users' strings.
const decoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })

/** Below this length a loop beats a call into the platform's codec. */
const SHORT_TEXT = 24

export function isWellFormed(text: string): boolean {
  return !/\p{Cs}/u.test(text)
}

export function encodeText(text: string): Uint8Array {
  if (text.length > SHORT_TEXT) return encoder.encode(text)
  const bytes = new Uint8Array(text.length)
  for (let index = 0; index < text.length; index++) {
    const code = text.charCodeAt(index)
    if (code >= 0x80) return encoder.encode(text)
    bytes[index] = code
  }
  return bytes
}

function isAscii(bytes: Uint8Array, start: number, end: number): boolean {
  for (let index = start; index < end; index++) if (bytes[index] >= 0x80) return false
  return true
}

export function decodeText(bytes: Uint8Array, start = 0, end = bytes.length): string {
  if (end - start <= SHORT_TEXT / 2 && isAscii(bytes, start, end)) {
    let text = ''
    for (let index = start; index < end; index++) text += String.fromCharCode(bytes[index])
    return text
  }
  try {
    return decoder.decode(bytes.subarray(start, end))
  } catch {
    throw malformed('a string is not valid UTF-8')
  }
}

export function checkUtf8(bytes: Uint8Array, start: number, end: number): void {
  if (!isAscii(bytes, start, end)) decodeText(bytes, start, end)
}

/** How many line ends a text has, of any system. */
export const linesIn = (text: string): number => text.match(/\r\n?|\n/g)?.length ?? 0
