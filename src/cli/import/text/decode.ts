// The one place where the bytes of a file become text.

import { isUtf8 } from 'node:buffer'
import iconv from 'iconv-lite'
import { describe, malformed, mistake } from '../../../base/errors.js'
import { linesIn } from '../../../codec/utf8.js'
import type { Source } from '../../files.js'
import { showProgress } from '../../output.js'

/** Reads a file from its start. With a label, it shows how far it has come. */
export type Text = (label?: string) => AsyncGenerator<string>

/** By how a file starts, in hex. Without a byte-order mark, UTF-16 shows by the zeros in its first two letters. */
const MARKED: [RegExp, string][] = [
  [/^efbbbf/, 'utf-8'],
  [/^fffe0000/, 'utf-32le'],
  [/^0000feff/, 'utf-32be'],
  [/^(fffe|(?!00)..00(?!00)..00)/, 'utf-16le'],
  [/^(feff|00(?!00)..00(?!00))/, 'utf-16be'],
]

const NOT_TEXT: [RegExp, string][] = [
  [/^(504b0304|d0cf11e0)/, 'a workbook or a zip file. Save it as CSV, or unpack it'],
  [/^1f8b/, 'compressed. Unpack it, as in: gunzip -c FILE | plaitdb import - …'],
  [/^3aa265726f6f7473/, 'a backup. Use "plaitdb restore" for it'],
  [/^53514c69746520666f726d6174/, 'an SQLite database. Export its tables as CSV'],
]

/** `isValid` is false at bytes that are not of its encoding, and the text is then what comes before them. */
type Decoder = (bytes: Buffer | undefined) => { text: string; isValid: boolean }

function utf8Decoder(): Decoder {
  let held: Buffer = Buffer.alloc(0)
  return (chunk) => {
    const bytes = chunk ? Buffer.concat([held, chunk]) : held
    let end = bytes.length
    // The last character may go on in the next chunk.
    if (chunk && bytes[end - 1] >= 0x80) for (end--; end > bytes.length - 4 && (bytes[end] & 0xc0) === 0x80; ) end--
    held = bytes.subarray(Math.max(0, end))
    const whole = bytes.subarray(0, Math.max(0, end))
    if (isUtf8(whole)) return { text: whole.toString(), isValid: true }
    const runs = bytes.toString('latin1').matchAll(/[A-Za-z\x80-\xff]+/g)
    const bad = [...runs].find(([run]) => !isUtf8(Buffer.from(run, 'latin1'))) as RegExpExecArray
    return { text: bytes.toString('utf8', 0, bad.index), isValid: false }
  }
}

function otherDecoder(encoding: string): Decoder {
  const decoder = iconv.getDecoder(encoding as 'utf8', { stripBOM: false })
  const isUnicode = /^(utf|ucs)/i.test(encoding)
  let length = 0
  return (chunk) => {
    length += chunk?.length ?? 0
    const text = chunk ? decoder.write(chunk) : (decoder.end() ?? '')
    if (isUnicode) return { text, isValid: chunk !== undefined || length % 2 === 0 }
    const bad = text.indexOf('\ufffd')
    return { text: bad < 0 ? text : text.slice(0, bad), isValid: bad < 0 }
  }
}

async function isAllUtf8(source: Source): Promise<boolean> {
  const decode = utf8Decoder()
  for await (const chunk of source.chunks()) if (!decode(chunk).isValid) return false
  return decode(undefined).isValid
}

/** In UTF-16 each line feed has a zero beside it. In a code page, a zero is at most the padding of a cell. */
function looksLikeUtf16(start: Buffer): boolean {
  const lineFeeds = [...start.keys()].filter((at) => start[at] === 0x0a)
  const besideZero = lineFeeds.filter((at) => start[at - 1] === 0 || start[at + 1] === 0)
  return start.includes(0) && besideZero.length * 2 >= lineFeeds.length
}

/** A mark in the file wins over `given`. With neither, a file that is not UTF-8 has its code page detected. */
export async function encodingOf(source: Source, given?: string): Promise<{ encoding: string; note?: string }> {
  if (given !== undefined && (!iconv.encodingExists(given) || /^(base64|hex|utf-?7.*)$/i.test(given))) {
    const some = 'windows-1252, windows-1251, gbk, shift_jis and utf-16le'
    throw mistake(`There is no --encoding ${describe(given)}. Some are ${some}`)
  }
  const first: Buffer = (await source.chunks().next()).value ?? Buffer.alloc(0)
  const start = first.toString('hex', 0, 16)
  const kind = NOT_TEXT.find(([pattern]) => pattern.test(start))?.[1]
  if (kind) throw malformed(`The file is not text: it is ${kind}`)
  const encoding = MARKED.find(([pattern]) => pattern.test(start))?.[1] ?? given?.replace(/^utf-?8$/i, 'utf-8')
  if (encoding !== undefined || (await isAllUtf8(source))) return { encoding: encoding ?? 'utf-8' }
  if (looksLikeUtf16(first))
    throw malformed('The file is not UTF-8, and has zero bytes. If it is text, give its --encoding, such as utf-16le')
  const { detectCodePage } = await import('./code-page.js')
  return detectCodePage(source)
}

export function textOf(source: Source, encoding: string): Text {
  return async function* (label) {
    const decode = encoding === 'utf-8' ? utf8Decoder() : otherDecoder(encoding)
    let [line, done, held] = [1, 0, '']
    const next = (chunk: Buffer | undefined): string => {
      const { text, isValid } = decode(chunk)
      let whole = done === 0 ? text.replace(/^\ufeff/, '') : held + text
      if (!isValid)
        throw malformed(`Line ${line + linesIn(whole)} is not ${describe(encoding)} text. Is another --encoding right?`)
      // No piece ends within a line end or a surrogate pair.
      held = chunk && /[\r\ud800-\udbff]/.test(whole.slice(-1)) ? whole.slice(-1) : ''
      whole = whole.slice(0, whole.length - held.length)
      line += linesIn(whole)
      done += chunk?.length ?? 0
      if (label) showProgress(label, done, source.size)
      return whole
    }
    for await (const chunk of source.chunks()) yield next(chunk)
    yield next(undefined)
  }
}
