import { describe, malformed, messageOf, PlaitError } from '../../../base/errors.js'
import { FORMAT, TRANSFER } from '../../../base/limits.js'
import { linesIn } from '../../../codec/utf8.js'
import { exactValue } from './values.js'

/** The text of one value, which has yet to be parsed. */
export interface Span {
  text: string
  line: number
  keys: number
}

export function parseSpan({ text, line, keys }: Span, rounds = false): unknown {
  try {
    return exactValue(text, `Line ${line}`, { rounds, keys })
  } catch (error) {
    // The place is that in the text as it was given.
    try {
      JSON.parse(text)
    } catch (cause) {
      const [, reason, place] = /^(.*?)(?: in JSON at position (\d+).*)?$/s.exec(messageOf(cause)) as string[]
      const at = line + linesIn(text.slice(0, Number(place ?? 0)).trimEnd())
      const where =
        place === undefined && linesIn(text.trim()) > 0 ? `The record that starts on line ${line}` : `Line ${at}`
      throw malformed(`${where} is not JSON: ${reason.replace(/ is not valid JSON$/, '')}`)
    }
    throw error
  }
}

const codes = (characters: string): number[] => Array.from(characters, (character) => character.charCodeAt(0))
const [QUOTE, BACKSLASH, COLON, COMMA, SPACE, LINE_FEED, RETURN] = codes('"\\:, \n\r')
const [OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, CLOSE_OBJECT] = codes('[]{}')

/** Finds where one value ends, piece by piece. It also stops at what cannot be JSON, so that an error shows at once. */
class Extent {
  keys = 0
  depth = 0
  #inString = false
  #isEscaped = false
  #last = COMMA

  /** The place after the value, or -1 if it goes on. */
  endIn(text: string, start: number): number {
    for (let at = start; at < text.length; at++) {
      const code = text.charCodeAt(at)
      if (this.#inString) {
        if (this.#isEscaped) this.#isEscaped = false
        else if (code === BACKSLASH) this.#isEscaped = true
        else if (code === QUOTE) this.#inString = false
        else if (code === LINE_FEED || code === RETURN) return at
        if (!this.#inString && this.depth === 0) return at + 1
        continue
      }
      const isEnd = code === CLOSE_LIST || code === CLOSE_OBJECT
      if (this.depth === 0 && this.#last !== COMMA && (isEnd || code === COMMA || code <= SPACE)) return at
      if (code === OPEN_LIST || code === OPEN_OBJECT) {
        if (this.#last !== COMMA && this.#last !== COLON && this.#last !== OPEN_LIST) return at
        if (++this.depth > FORMAT.valueDepth) return at
      } else if (isEnd && --this.depth <= 0) return at + 1
      else if (code === QUOTE) this.#inString = true
      else if (code === COLON) this.keys++
      if (code > SPACE) this.#last = code
    }
    return -1
  }
}

/** Walks through the outer levels of a JSON file, and holds one value at a time. */
export class JsonScanner {
  line = 1
  readonly #pieces: AsyncIterator<string>
  #text = ''
  #at = 0

  constructor(pieces: AsyncIterator<string>) {
    this.#pieces = pieces
  }

  /** The next character that is not white space, or nothing at the end. */
  async peek(): Promise<string> {
    do {
      const start = this.#at
      while (this.#at < this.#text.length && ' \n\r\t\ufeff'.includes(this.#text[this.#at])) this.#at++
      if (this.#at > start) this.line += linesIn(this.#text.slice(start, this.#at))
      if (this.#at < this.#text.length) return this.#text[this.#at]
    } while (await this.#more())
    return ''
  }

  /** Moves past the next character if it is this one. */
  async take(character: string): Promise<boolean> {
    if ((await this.peek()) !== character) return false
    this.#at++
    return true
  }

  unexpected(wanted: string): PlaitError {
    const found = this.#text.slice(this.#at, this.#at + 30).split(/[\r\n]/)[0]
    if (found === '')
      return malformed(`The file ends on line ${this.line}, where ${wanted} should follow. Was it cut short?`)
    const hint = /^\/[/*]/.test(found) ? '. JSON has no comments' : ''
    return malformed(`Line ${this.line} has ${describe(found)}, where ${wanted} should be${hint}`)
  }

  /** After `peek`. */
  async value(): Promise<Span> {
    const { line } = this
    const extent = new Extent()
    let text = ''
    let end: number
    do {
      end = extent.endIn(this.#text, this.#at)
      const start = this.#at
      this.#at = end < 0 ? this.#text.length : end
      const piece = this.#text.slice(start, this.#at)
      this.line += linesIn(piece)
      if (text.length + piece.length > TRANSFER.recordCharacters || extent.depth > FORMAT.valueDepth) {
        const limits = `${TRANSFER.recordCharacters} characters, and nested at most ${FORMAT.documentDepth} levels deep`
        throw new PlaitError('TOO_LARGE', `The record on line ${line} is too large. One can have ${limits}`)
      }
      text += piece
    } while (end < 0 && (await this.#more()))
    return { text, line, keys: extent.keys }
  }

  /** Gives the turn to the caller at each member of a list or an object that has been opened. */
  async *members(close: string): AsyncGenerator<void> {
    while (!(await this.take(close))) {
      yield
      if (!(await this.take(',')) && (await this.peek()) !== close) throw this.unexpected(`"," or "${close}"`)
    }
  }

  /** Gives the turn to the caller at each value of the object that comes next. */
  async *keys(): AsyncGenerator<string> {
    if (!(await this.take('{'))) throw this.unexpected('an object in { }')
    for await (const _ of this.members('}')) {
      if ((await this.peek()) !== '"') throw this.unexpected('a name in quotes')
      const key = parseSpan(await this.value()) as string
      if (!(await this.take(':'))) throw this.unexpected('":"')
      yield key
    }
  }

  /** Moves past a value. Its outer levels are passed member by member, since it may be most of the file. */
  async skip(levels = 2): Promise<void> {
    const start = await this.peek()
    if (levels > 0 && start === '{') for await (const _ of this.keys()) await this.skip(levels - 1)
    else if (levels > 0 && (await this.take('['))) for await (const _ of this.members(']')) await this.skip(0)
    else await this.value()
  }

  async #more(): Promise<boolean> {
    const { done, value } = await this.#pieces.next()
    this.#text = done ? '' : value
    this.#at = 0
    return !done
  }
}
