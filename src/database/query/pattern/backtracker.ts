// Matches as `RegExp` does, or with the repeats of PCRE, and counts its steps. No runtime lets a `RegExp` be stopped.
//
// A pattern becomes a list of instructions, in which a split is a choice to come back to. Unless the pattern has
// backreferences, whether a split leads to a match depends only on the place in the text, and on whether the repeats around
// it have moved on in their present round. So a split that has failed at a place is noted and not tried there again, which
// makes the time linear in the text. Splits in a lookaround, an atomic group or a round that is still empty are not noted.
// They and backreferences are bounded by the count of steps alone.
import { QUERY_LIMITS } from '../query-limits.js'
import type { Node, Repeat, Syntax } from './syntax.js'

interface Instruction {
  readonly op:
    | 'character'
    | 'anchor'
    | 'split'
    | 'jump'
    | 'save'
    | 'clear'
    | 'moved'
    | 'leave'
    | 'look'
    | 'atomic'
    | 'reference'
    | 'match'
  /** Instructions to go to, or registers. */
  first: number
  second: number
  /** Of a split: its row in the notes, and the register with the start of the round that it is in. Either may be -1. */
  readonly row: number
  readonly round: number
  readonly isBackward: boolean
  readonly atom: Atom | undefined
}

/** One character or anchor, which `RegExp` matches in bounded time. */
class Atom {
  readonly #regExp: RegExp
  /** For the first 256 characters: 0 if not yet tried, 1 if it fails, 2 if it matches. */
  readonly #known = new Uint8Array(256)

  constructor(source: string, flags: string) {
    this.#regExp = new RegExp(source, `${flags}y`)
  }

  /** Where its match ends, or -1. */
  end(text: string, at: number): number {
    this.#regExp.lastIndex = at
    return this.#regExp.test(text) ? this.#regExp.lastIndex : -1
  }

  endOfCharacter(text: string, at: number): number {
    if (at >= text.length) return -1
    const code = text.charCodeAt(at)
    if (code > 255) return this.end(text, at)
    this.#known[code] ||= this.end(text, at) < 0 ? 1 : 2
    return this.#known[code] === 2 ? at + 1 : -1
  }
}

interface Context {
  readonly isBackward: boolean
  readonly isNoted: boolean
  readonly round: number
}

/** The state of the searches in one text. */
export interface Search {
  readonly text: string
  readonly limit: number
  steps: number
  notes?: Uint8Array
}

export class Backtracker {
  readonly #program: Instruction[] = []
  readonly #atoms = new Map<string, Atom>()
  readonly #syntax: Syntax
  readonly #flags: string
  readonly #isUnicode: boolean
  readonly #isPcre: boolean
  #registers: number
  #rows = 0
  #emitted = 0

  constructor(syntax: Syntax, flags: string, isPcre = false) {
    this.#syntax = syntax
    this.#isPcre = isPcre
    this.#flags = flags
    this.#isUnicode = /[uv]/.test(flags)
    this.#registers = 2 * syntax.groups
    const context = { isBackward: false, isNoted: !syntax.hasReferences, round: -1 }
    this.#emit({ kind: 'group', body: syntax.root, index: 0 }, context)
    this.#add('match', context)
  }

  /** The start and end of each group of the first match from `from` on. They are -1 for a group that took no part. */
  find(search: Search, from: number): number[] | undefined {
    const { text } = search
    const bits = this.#rows * (text.length + 1)
    if (bits <= QUERY_LIMITS.patternMemoBits) search.notes ??= new Uint8Array(Math.ceil(bits / 8))
    const registers = new Array<number>(this.#registers).fill(-1)
    const stack: number[] = []
    for (let at = from; at <= text.length; at += this.#isPair(text, at) ? 2 : 1) {
      if (!this.#run(search, 0, at, registers, stack)) continue
      // The splits on the way to this match have not failed, and the next search may meet those at its end.
      const [end, rows] = [registers[1], this.#rows]
      search.notes?.fill(0, Math.floor((end * rows) / 8), Math.ceil(((end + 1) * rows) / 8))
      return registers.slice(0, 2 * this.#syntax.groups)
    }
    return undefined
  }

  #isPair(text: string, at: number): boolean {
    return this.#isUnicode && (text.codePointAt(at) as number) > 0xffff
  }

  /** `stack` holds pairs: a choice as its instruction and place, or a register, negated, and its earlier value. */
  #run(search: Search, start: number, from: number, registers: number[], stack: number[]): boolean {
    const { text, notes } = search
    const set = (register: number, value: number): void => {
      stack.push(~register, registers[register])
      registers[register] = value
    }
    for (let next = start, at = from; ; ) {
      if (++search.steps > search.limit) throw new RangeError(`it takes more than ${search.limit} steps`)
      const { op, first, second, row, round, isBackward, atom } = this.#program[next++]
      if (op === 'character') {
        if (!isBackward) at = (atom as Atom).endOfCharacter(text, at)
        else {
          const before = at - (this.#isPair(text, at - 2) ? 2 : 1)
          at = before >= 0 && (atom as Atom).endOfCharacter(text, before) >= 0 ? before : -1
        }
      } else if (op === 'split') {
        if (notes && row >= 0 && (round < 0 || registers[round] !== at)) {
          const bit = at * this.#rows + row
          if (notes[bit >>> 3] & (1 << (bit & 7))) at = -1
          notes[bit >>> 3] |= 1 << (bit & 7)
        }
        if (at >= 0 && stack.push(second, at) > 2 * QUERY_LIMITS.patternChoices)
          throw new RangeError(`it has more than ${QUERY_LIMITS.patternChoices} choices open`)
        next = first
      } else if (op === 'jump') next = first
      else if (op === 'save') set(first, at)
      else if (op === 'anchor') at = (atom as Atom).end(text, at)
      else if (op === 'moved') at = registers[first] === at ? -1 : at
      else if (op === 'leave') next = registers[first] === at ? second : next
      else if (op === 'clear') {
        search.steps += second - first
        for (let register = first; register < second; register++) set(register, -1)
      } else if (op === 'reference') at = this.#repeated(search, at, registers[first], registers[first + 1], isBackward)
      else if (op === 'look' || op === 'atomic') {
        const inner = [...registers]
        search.steps += inner.length
        if (this.#run(search, next, at, inner, []) === (op === 'look' && second === 1)) at = -1
        else {
          for (const [register, value] of inner.entries()) if (value !== registers[register]) set(register, value)
          if (op === 'atomic') at = inner[second]
        }
        next = first
      } else return true
      while (at < 0) {
        if (stack.length === 0) return false
        const [value, target] = [stack.pop() as number, stack.pop() as number]
        if (target < 0) registers[~target] = value
        else {
          next = target
          at = value
        }
      }
    }
  }

  /** Where the text of a group ends if it comes again at `at`, or -1. */
  #repeated(search: Search, at: number, start: number, end: number, isBackward: boolean): number {
    if (start < 0 || end < 0) return at
    const { text } = search
    const from = isBackward ? at - (end - start) : at
    if (from < 0 || from + end - start > text.length) return -1
    search.steps += (end - start) / 8
    const [wanted, found] = [text.slice(start, end), text.slice(from, from + end - start)]
    const isEqual = wanted === found || (this.#flags.includes('i') && wanted.toUpperCase() === found.toUpperCase())
    return isEqual ? (isBackward ? from : from + end - start) : -1
  }

  #add(
    op: Instruction['op'],
    { isBackward, isNoted, round }: Context,
    first = 0,
    second = 0,
    atom?: Atom,
  ): Instruction {
    const row = op === 'split' && isNoted ? this.#rows++ : -1
    const instruction = { op, first, second, row, round, isBackward, atom }
    this.#program.push(instruction)
    return instruction
  }

  #emit(node: Node, context: Context): void {
    const program = this.#program
    if (++this.#emitted > QUERY_LIMITS.patternInstructions) throw new RangeError('its counted repeats are too long')
    switch (node.kind) {
      case 'character':
      case 'anchor': {
        const atom = this.#atoms.get(node.source) ?? new Atom(node.source, this.#flags)
        this.#atoms.set(node.source, atom)
        this.#add(node.kind, context, 0, 0, atom)
        break
      }
      case 'sequence':
        for (const part of context.isBackward ? node.parts.toReversed() : node.parts) this.#emit(part, context)
        break
      case 'choice': {
        const jumps = node.parts.slice(0, -1).map((part) => {
          const split = this.#add('split', context, program.length + 1)
          this.#emit(part, context)
          split.second = program.length + 1
          return this.#add('jump', context)
        })
        this.#emit(node.parts[node.parts.length - 1], context)
        for (const jump of jumps) jump.first = program.length
        break
      }
      case 'group':
        // A backreference within the group must not take its new start with its old end.
        if (this.#isPcre) this.#add('clear', context, 2 * node.index, 2 * node.index + 2)
        this.#add('save', context, 2 * node.index + Number(context.isBackward))
        this.#emit(node.body, context)
        this.#add('save', context, 2 * node.index + Number(!context.isBackward))
        break
      case 'look': {
        const look = this.#add('look', context, 0, Number(node.isNegated))
        this.#emit(node.body, { isBackward: node.isBehind, isNoted: false, round: -1 })
        this.#add('match', context)
        look.first = program.length
        break
      }
      case 'atomic': {
        const atomic = this.#add('atomic', context, 0, this.#registers++)
        this.#emit(node.body, { isBackward: context.isBackward, isNoted: false, round: -1 })
        this.#add('save', context, atomic.second)
        this.#add('match', context)
        atomic.first = program.length
        break
      }
      case 'reference':
        this.#add('reference', context, 2 * (this.#syntax.indexes.get(node.to) ?? 0))
        break
      case 'repeat':
        if (this.#isPcre && node.body.kind !== 'character') this.#emitPcreRepeat(node, context)
        else this.#emitRepeat(node, context)
    }
  }

  /** Groups last from round to round, and any round may match nothing. Such a round ends a repeat that has no upper bound. */
  #emitPcreRepeat({ body, least, most, isLazy }: Repeat, context: Context): void {
    const program = this.#program
    const splits: Instruction[] = []
    const addSplit = (to: number): number => splits.push(this.#add('split', context, to, to))
    for (let count = 0; count < (most === Infinity ? least - 1 : most); count++) {
      if (count >= least) addSplit(program.length + 1)
      this.#emit(body, context)
    }
    if (most === Infinity) {
      if (least === 0) addSplit(program.length + 1)
      const [start, round] = [program.length, this.#registers++]
      this.#add('save', context, round)
      this.#emit(body, { ...context, round })
      this.#add('leave', context, round, program.length + 2)
      addSplit(start)
    }
    for (const split of splits) split[isLazy ? 'first' : 'second'] = program.length
  }

  /** Each round forgets the groups within it. One that is not required fails if it matches nothing. */
  #emitRepeat({ body, least, most, isLazy, groups }: Repeat, context: Context): void {
    const program = this.#program
    const emitRound = (inner: Context): void => {
      if (groups[1] > groups[0]) this.#add('clear', context, 2 * groups[0], 2 * groups[1])
      this.#emit(body, inner)
    }
    for (let count = 0; count < least; count++) emitRound(context)
    const round = body.kind === 'character' ? -1 : this.#registers++
    const splits: Instruction[] = []
    for (let left = most === Infinity ? 1 : most - least; left > 0; left--) {
      const start = program.length
      splits.push(this.#add('split', context, start + 1, start + 1))
      if (round >= 0) this.#add('save', context, round)
      emitRound({ ...context, round })
      if (round >= 0) this.#add('moved', context, round)
      if (most === Infinity) this.#add('jump', context, start)
    }
    for (const split of splits) split[isLazy ? 'first' : 'second'] = program.length
  }
}
