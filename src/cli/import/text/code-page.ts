// Finds the code page of a file that is not Unicode.
//
// chardet counts a language's most frequent letter groups, which takes a few sentences. A table often has only a name
// or two that are not ASCII, among headers in English. So the choice has two steps:
// 1. Each code page decodes the words that are not ASCII, and a page drops out if another's are clearly better spelled.
// 2. If those that remain give different text, chardet chooses, provided that it is sure. Otherwise the user has to.
import { isUtf8 } from 'node:buffer'
import { analyse } from 'chardet'
import iconv from 'iconv-lite'
import { describe, malformed, type PlaitError } from '../../../base/errors.js'
import { linesIn } from '../../../codec/utf8.js'
import type { Source } from '../../files.js'
import { alphabeticCost, ideographicCost, LANGUAGES, ODD, UNUSUAL } from './plausibility.js'

const SAMPLE_WORDS = 1000
const WORD_BYTES = 120
const LISTED_PAGES = 4
/** chardet's confidence goes up to 100. It can reach that by chance on a few words. */
const SURE = { highBytes: 40, confidence: 30, lead: 20 }

interface CodePage {
  name: string
  costOf(text: string): number
  /** The names under which chardet reports it. */
  detected: string[]
  /** Added to its cost, so that a page of DOS, Unix or the old Mac does not rival one of Windows that reads as well. */
  handicap: number
}

function alphabetic(name: string, languages: string, handicap: number, ...aliases: string[]): CodePage {
  const spellings = languages.split(' ').map((language) => LANGUAGES[language as keyof typeof LANGUAGES])
  return { name, costOf: (text) => alphabeticCost(text, spellings), detected: [name, ...aliases], handicap }
}

/** `common` has the ranges of codes that the standard gives to punctuation and to the characters in everyday use. */
function ideographic(name: string, common: [number, number][], handicap: number, ...aliases: string[]): CodePage {
  const known = new Map<string, boolean>()
  const isCommon = (character: string): boolean => {
    if (!known.has(character)) {
      const code = Number.parseInt(iconv.encode(character, name).toString('hex'), 16)
      const isInRange = common.some(([from, to]) => code >= from && code <= to && (code & 0xff) >= (from & 0xff))
      known.set(character, isInRange)
    }
    return known.get(character) as boolean
  }
  return { name, costOf: (text) => ideographicCost(text, isCommon), detected: [name, ...aliases], handicap }
}

const WESTERN = 'french german spanish portuguese italian catalan dutch albanian swedish danish icelandic estonian'
const CENTRAL = 'polish czech slovak hungarian croatian romanian german'
const CYRILLIC = 'russian ukrainian belarusian serbian'

/** Of pages that give the same text, the first is named. */
// biome-ignore format: one page to a line
const CODE_PAGES = [
  alphabetic('windows-1252', WESTERN, 0, 'iso-8859-1'),
  alphabetic('windows-1250', CENTRAL, 0, 'iso-8859-2'),
  alphabetic('windows-1251', CYRILLIC, 0),
  alphabetic('windows-1253', 'greek', 0, 'iso-8859-7'),
  alphabetic('windows-1254', 'turkish', 0, 'iso-8859-9'),
  alphabetic('windows-1255', 'hebrew', 0, 'iso-8859-8'),
  alphabetic('windows-1256', 'arabic', 0),
  alphabetic('windows-1257', 'lithuanian latvian estonian', 0),
  alphabetic('windows-874', 'thai', 0),
  ideographic('gb18030', [[0xa1a1, 0xa1bf], [0xa3a1, 0xa3fe], [0xb0a1, 0xd7f9]], 0),
  ideographic('shift_jis', [[0x8140, 0x8396], [0x8840, 0x9872]], 0),
  ideographic('euc-kr', [[0xa1a1, 0xa1bf], [0xb0a1, 0xc8fe]], 0),
  ideographic('big5', [[0xa140, 0xa17e], [0xa440, 0xc67e]], 0),
  ideographic('euc-jp', [[0xa1a1, 0xa5f6], [0xb0a1, 0xcfd3]], 0),
  alphabetic('windows-1258', 'vietnamese', 1),
  alphabetic('iso-8859-15', WESTERN, 1, 'iso-8859-1'),
  alphabetic('iso-8859-2', CENTRAL, 1, 'windows-1250'),
  alphabetic('iso-8859-7', 'greek', 1, 'windows-1253'),
  alphabetic('iso-8859-5', CYRILLIC, 1),
  alphabetic('koi8-u', CYRILLIC, 1, 'koi8-r'),
  alphabetic('macintosh', WESTERN, 1),
  alphabetic('cp850', WESTERN, 1),
  alphabetic('cp852', CENTRAL, 1),
  alphabetic('cp866', CYRILLIC, 1),
]

interface Word {
  bytes: Buffer
  line: number
}

/** No character of two or four bytes has a space or a separator as one of them. */
const RUN = /[.0-9@-~\x80-\xff]+/g
const HIGH_BYTE = /[\x80-\xff]/

/** The first different words that are not ASCII, and each later one with a byte that none of those has. */
async function wordsOf(source: Source): Promise<Word[]> {
  const words = new Map<string, Word>()
  const seen = new Uint8Array(256).fill(1, 0, 0x80)
  let [held, line] = ['', 1]
  const scan = (text: string): void => {
    let counted = 0
    for (const { 0: run, index } of HIGH_BYTE.test(text) ? text.matchAll(RUN) : []) {
      const first = run.search(HIGH_BYTE)
      if (first < 0) continue
      const word = run.slice(Math.max(0, first - WORD_BYTES / 4)).slice(0, WORD_BYTES)
      if (words.has(word)) continue
      const bytes = Buffer.from(word, 'latin1')
      if (words.size >= SAMPLE_WORDS && bytes.every((byte) => seen[byte])) continue
      for (const byte of bytes) seen[byte] = 1
      line += linesIn(text.slice(counted, index))
      counted = index
      words.set(word, { bytes, line })
    }
    line += linesIn(text.slice(counted))
  }
  for await (const chunk of source.chunks()) {
    const text = held + chunk.toString('latin1')
    // The last word, or the last line end, may go on in the next chunk.
    let end = text.length
    while (end > 0 && text.length - end < chunk.length + WORD_BYTES && /[.0-9@-~\x80-\xff\r]/.test(text[end - 1])) end--
    scan(text.slice(0, end))
    held = text.slice(end)
  }
  scan(held)
  return [...words.values()]
}

/** The sampled words in one code page. */
interface ImportFile {
  page: CodePage
  texts: string[]
  costs: number[]
  total: number
}

const sum = (numbers: readonly number[]): number => numbers.reduce((total, number) => total + number, 0)

function readingOf(page: CodePage, words: readonly Word[]): ImportFile | undefined {
  const texts = words.map(({ bytes }) => {
    const text = iconv.decode(bytes, page.name)
    // A long word was cut, perhaps within a character.
    return bytes.length < WORD_BYTES ? text : text.replace(/\ufffd.{0,2}$/, '')
  })
  if (texts.some((text) => /[\ufffd\x80-\x9f]/.test(text))) return undefined
  const costs = texts.map(page.costOf)
  return { page, texts, costs, total: sum(costs) + page.handicap }
}

/** The different ones, the best spelled first. */
function readingsOf(words: readonly Word[]): ImportFile[] {
  const byText = new Map<string, ImportFile>()
  for (const reading of CODE_PAGES.flatMap((page) => readingOf(page, words) ?? [])) {
    const text = reading.texts.join()
    const same = byText.get(text)
    if (!same || reading.total < same.total) byText.set(text, { ...reading, page: same?.page ?? reading.page })
  }
  return [...byText.values()].sort((one, other) => one.total - other.total)
}

/** Whether a reading is different from the best, and not clearly worse in the words that differ. */
function rivals(reading: ImportFile, best: ImportFile): boolean {
  const differing = best.texts.flatMap((text, at) => (text === reading.texts[at] ? [] : [at]))
  const costOf = ({ costs, page }: ImportFile): number => sum(differing.map((at) => costs[at])) + page.handicap
  // Most files are in the first page, so one unusual word is too little to rule it out.
  const allowance = reading.page === CODE_PAGES[0] ? UNUSUAL : 0
  return differing.length > 0 && costOf(reading) <= 2 * costOf(best) + allowance
}

function chosenByChardet(readings: readonly ImportFile[], words: readonly Word[]): ImportFile | undefined {
  const sample = Buffer.concat(words.flatMap(({ bytes }) => [bytes, Buffer.from(' ')]))
  if (sample.filter((byte) => byte >= 0x80).length < SURE.highBytes) return undefined
  const matches = analyse(sample)
  const confidenceOf = ({ page }: ImportFile): number =>
    matches.find(({ name }) => page.detected.includes(name.toLowerCase()))?.confidence ?? 0
  const [first, second] = readings.toSorted((one, other) => confidenceOf(other) - confidenceOf(one))
  if (first.page.handicap > 0 && first !== readings[0]) return undefined
  return confidenceOf(first) >= Math.max(SURE.confidence, confidenceOf(second) + SURE.lead) ? first : undefined
}

function undecided(readings: readonly ImportFile[], words: readonly Word[]): PlaitError {
  const listed = readings.slice(0, LISTED_PAGES)
  const spread = words.map((_, at) => new Set(listed.map(({ texts }) => texts[at])).size)
  const at = spread.indexOf(Math.max(...spread))
  const choices = listed.map(({ page, texts }) => `${describe(texts[at])} with --encoding ${page.name}`)
  return malformed(
    `Line ${words[at].line} is not UTF-8, and the text does not show which code page it is in. It has ${choices.join(', or ')}`,
  )
}

/** A word of a code page can be valid UTF-8 by chance, but then it is rarely a well spelled one. */
function checkIsNotMixed(words: readonly Word[], best: ImportFile | undefined): void {
  const isWord = (text: string): boolean =>
    /\p{sc=Han}{2}|\p{sc=Hangul}{2}|[\u3041-\u30ff]{2}|\p{Emoji_Presentation}/u.test(text) ||
    alphabeticCost(text, Object.values(LANGUAGES)) === 0
  const valid = words.filter(({ bytes }) => isUtf8(bytes))
  const unicode =
    valid.find((word) => best?.costs[words.indexOf(word)] !== 0 && isWord(word.bytes.toString())) ??
    (valid.length > 2 && valid.length * 2 > words.length ? valid[0] : undefined)
  if (!unicode) return
  const other = words.find(({ bytes }) => !isUtf8(bytes))
  throw malformed(
    `${other ? `Line ${other.line}` : 'A later line'} is not UTF-8, but line ${unicode.line} is, with ${describe(unicode.bytes.toString())}. ` +
      'Was the file cut short, or joined from two? Mend it, or give the --encoding of all of it',
  )
}

export interface Detection {
  encoding: string
  /** For people to check the choice by. */
  note: string
}

/** For a file that is known not to be UTF-8. */
export async function detectCodePage(source: Source): Promise<Detection> {
  const words = await wordsOf(source)
  const readings = readingsOf(words)
  // Some pages give every byte a character, so there is always a reading.
  const [best] = readings
  checkIsNotMixed(words, best)
  if (sum(best.costs) * 2 >= words.length * ODD) throw undecided(readings, words)
  const close = [best, ...readings.filter((reading) => rivals(reading, best))]
  const chosen = close.length === 1 ? best : chosenByChardet(close, words)
  if (!chosen) throw undecided(close, words)
  const examples = chosen.texts.slice(0, 3).map((text) => describe(text.slice(0, 30)))
  const { name } = chosen.page
  return {
    encoding: name,
    note: `The file is read as ${name}, which gives ${examples.join(', ')}. --encoding changes that.`,
  }
}
