// The structure of a pattern that `RegExp` has accepted, with the atomic groups and possessive counts of PCRE.
// What one character or anchor matches is left to `RegExp`.
import { QUERY_LIMITS } from '../query-limits.js'

export type Node =
  | { readonly kind: 'character' | 'anchor'; readonly source: string }
  | { readonly kind: 'sequence' | 'choice'; readonly parts: readonly Node[] }
  | { readonly kind: 'group'; readonly body: Node; readonly index: number }
  | { readonly kind: 'look'; readonly body: Node; readonly isBehind: boolean; readonly isNegated: boolean }
  | { readonly kind: 'atomic'; readonly body: Node }
  | { readonly kind: 'reference'; readonly to: string }
  | Repeat

export interface Repeat {
  readonly kind: 'repeat'
  readonly body: Node
  readonly least: number
  readonly most: number
  readonly isLazy: boolean
  /** The groups within it: the first, and the one after the last. */
  readonly groups: readonly [number, number]
}

export interface Syntax {
  readonly root: Node
  /** With the whole match, which is group 0. */
  readonly groups: number
  /** Each group's index, by its name and by its number. */
  readonly indexes: ReadonlyMap<string, number>
  readonly hasReferences: boolean
  readonly hasAtomicGroups: boolean
  /** Whether a round of a repeat that is not required can match nothing. JavaScript and PCRE treat that differently. */
  readonly hasEmptyRounds: boolean
}

function canBeEmpty(node: Node): boolean {
  if (node.kind === 'sequence') return node.parts.every(canBeEmpty)
  if (node.kind === 'choice') return node.parts.some(canBeEmpty)
  if (node.kind === 'repeat') return node.least === 0 || canBeEmpty(node.body)
  return node.kind === 'group' || node.kind === 'atomic' ? canBeEmpty(node.body) : node.kind !== 'character'
}

const SURROGATES = String.raw`u[dD][89abAB][\da-fA-F]{2}\\u[dD][c-fC-F][\da-fA-F]{2}`
const SHORT_ESCAPE = String.raw`u[\da-fA-F]{4}|x[\da-fA-F]{2}|c[a-zA-Z]|[0-3][0-7]{0,2}|[4-7][0-7]?|.`
const CLASS = String.raw`\[(?:\\.|[^\]\\])*\]`
const UNICODE_CHARACTER = new RegExp(String.raw`\\(?:[pPu]\{[^}]*\}|${SURROGATES}|${SHORT_ESCAPE})|${CLASS}|.`, 'ysu')
const PLAIN_CHARACTER = new RegExp(String.raw`\\(?:${SHORT_ESCAPE})|${CLASS}|.`, 'ys')

export function parse(source: string, flags: string): Syntax {
  const indexes = new Map<string, number>()
  const openings: string[] = source.replace(/\\.|\[(?:\\.|[^\]\\])*\]/gs, '_').match(/\((?!\?)|\(\?<(?![=!])/g) ?? []
  /** The flags of the groups that are open, such as the i of `(?i:`. Each character and anchor gets them. */
  const around: string[] = []
  let [at, groups, hasReferences, hasAtomicGroups, hasEmptyRounds] = [0, 1, false, false, false]

  function take(token: RegExp): RegExpExecArray | null {
    token.lastIndex = at
    const match = token.exec(source)
    if (match) at = token.lastIndex
    return match
  }

  /** With the flag `v`, classes nest. */
  function nestedClass(): string {
    const start = at
    for (let depth = 0; at === start || depth > 0; at++) {
      if (source[at] === '\\') at++
      else depth += Number(source[at] === '[') - Number(source[at] === ']')
    }
    return source.slice(start, at)
  }

  function atomic(body: Node): Node {
    hasAtomicGroups = true
    return { kind: 'atomic', body }
  }

  function group(depth: number): Node {
    const isAtomic = take(/\?>/y)
    const look = take(/\?(<?)([=!])/y)
    const modifiers = look ? undefined : take(/\?([a-z-]*):/y)?.[1]
    const index = isAtomic || look || modifiers !== undefined ? 0 : groups++
    if (index > 0) indexes.set(String(index), index).set(take(/\?<([^>]+)>/y)?.[1] ?? String(index), index)
    if (modifiers) around.push(modifiers)
    const body = choice(depth + 1)
    if (modifiers) around.pop()
    at++
    if (isAtomic) return atomic(body)
    if (look) return { kind: 'look', body, isBehind: look[1] === '<', isNegated: look[2] === '!' }
    return index > 0 ? { kind: 'group', body, index } : body
  }

  function atom(depth: number): Node {
    const start = at
    if (take(/\(/y)) return group(depth)
    if (take(/[$^]|\\[bB]/y)) return { kind: 'anchor', source: source.slice(start, at) }
    const [, number, name] = take(/\\(?:([1-9]\d*)|k<([^>]+)>)/y) ?? []
    if (name ? openings.includes('(?<') : Number(number) <= openings.length) {
      hasReferences = true
      return { kind: 'reference', to: name ?? number }
    }
    at = start
    if (flags.includes('v') && source[at] === '[') return { kind: 'character', source: nestedClass() }
    if (take(/\\(?=c(?![a-zA-Z]))/y)) return { kind: 'character', source: '\\\\' }
    return {
      kind: 'character',
      source: (take(/[uv]/.test(flags) ? UNICODE_CHARACTER : PLAIN_CHARACTER) as string[])[0],
    }
  }

  function withFlags(node: Node): Node {
    if (node.kind === 'reference' && around.some((flags) => flags.includes('i')))
      throw new Error('a backreference cannot be in a group that changes the flag i')
    if (!('source' in node)) return node
    return { ...node, source: around.reduceRight((inner, flags) => `(?${flags}:${inner})`, node.source) }
  }

  function term(depth: number): Node {
    const first = groups
    const isGroup = source[at] === '('
    const body = isGroup ? atom(depth) : withFlags(atom(depth))
    const count = take(/(?:([*+?])|\{(\d+)(,?)(\d*)\})([?+]?)/y)
    if (!count) return body
    const [, sign, from, comma, to, manner] = count
    const least = sign ? Number(sign === '+') : Number(from)
    const most = sign ? (sign === '?' ? 1 : Infinity) : comma ? Number(to || Infinity) : least
    hasEmptyRounds ||= most > least && canBeEmpty(body)
    const repeat: Repeat = { kind: 'repeat', body, least, most, isLazy: manner === '?', groups: [first, groups] }
    return manner === '+' ? atomic(repeat) : repeat
  }

  function choice(depth: number): Node {
    if (depth > QUERY_LIMITS.patternDepth)
      throw new RangeError(`it nests more than ${QUERY_LIMITS.patternDepth} groups`)
    const branches: Node[] = []
    do {
      const parts: Node[] = []
      while (at < source.length && source[at] !== '|' && source[at] !== ')') parts.push(term(depth))
      branches.push({ kind: 'sequence', parts })
    } while (take(/\|/y))
    return branches.length === 1 ? branches[0] : { kind: 'choice', parts: branches }
  }

  const root = choice(0)
  return { root, groups, indexes, hasReferences, hasAtomicGroups, hasEmptyRounds }
}
