// MongoDB reads a pattern that is given as text with PCRE. This rewrites one for JavaScript's Unicode mode. What has no
// counterpart is passed on as it is, so that `RegExp` refuses it.

const literal = (character: string): string =>
  /[a-zA-Z\d]/.test(character) ? character : `\\u{${(character.codePointAt(0) as number).toString(16)}}`

const SETS = new Map(
  Object.entries({
    s: '\\t-\\r ',
    h: '\\t \\xa0\\u1680\\u180e\\u2000-\\u200a\\u202f\\u205f\\u3000',
    v: '\\n-\\r\\x85\\u2028\\u2029',
  }),
)

const POSIX = new Map(
  Object.entries({
    alpha: 'a-zA-Z',
    digit: '0-9',
    alnum: 'a-zA-Z0-9',
    upper: 'A-Z',
    lower: 'a-z',
    space: '\\t-\\r ',
    blank: '\\t ',
    punct: '!-\\/:-@\\[-`\\{-~',
    xdigit: '0-9a-fA-F',
    word: '\\w',
    cntrl: '\\x00-\\x1f\\x7f',
    print: ' -~',
    graph: '!-~',
    ascii: '\\x00-\\x7f',
  }),
)

const END = '(?=\\n?$)'
const OUTSIDE = new Map(Object.entries({ A: '^', z: '$', Z: END, N: '[^\\n]', R: `(?:\\r\\n|[${SETS.get('v')}])` }))

const ESCAPE = String.raw`\\(?:Q.*?(?:\\E|$)|[pPxu]\{[^}]*\}|[pP]\w|k<\w+>|0[0-7]{0,2}|.)`
const IN_CLASS = new RegExp(String.raw`${ESCAPE}|\[:\^?\w+:\]|.`, 'gsu')
const TOKEN = new RegExp(
  String.raw`${ESCAPE}|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*\]|\{\d+(?:,\d*)?\}|\(\?(?:#[^)]*\)|>|P<|P=\w+\)|[imsx]*(?:-[imsx]+)?:)|.`,
  'ysu',
)

const QUANTIFIER = /^(?:[*+?]|\{\d)/
const LOOKAROUND = /^\(\?<?[=!]/

function property(letter: string, name: string): string {
  const isNegated = (letter === 'P') !== name.startsWith('^')
  const bare = name.replace('^', '')
  const prefix = `\\${isNegated ? 'P' : 'p'}`
  try {
    return new RegExp(`${prefix}{${bare}}`, 'u').source
  } catch {
    return `${prefix}{Script_Extensions=${bare}}`
  }
}

function escaped(token: string, isInClass: boolean): string {
  const [, letter, ...rest] = token
  const argument = rest.join('').replace(/^\{|\}$/g, '')
  const set = SETS.get(letter.toLowerCase())
  if (letter === 'Q') return [...token.slice(2).replace(/\\E$/, '')].map(literal).join('')
  if (letter === 'p' || letter === 'P') return property(letter, argument)
  if (letter === 'x' && argument) return `\\u{${argument}}`
  if (letter === '0') return `\\u{${Number.parseInt(token.slice(1), 8).toString(16)}}`
  if (letter === 'e' || letter === 'a') return letter === 'e' ? '\\x1b' : '\\x07'
  if (set && SETS.has(letter)) return isInClass ? set : `[${set}]`
  if (set && !isInClass) return `[^${set}]`
  if (letter === 'S') return '\\0-\\x08\\x0e-\\x1f!-\\u{10ffff}'
  if (!/[a-z\d]/i.test(letter)) return literal(letter)
  return (!isInClass && OUTSIDE.get(letter)) || token
}

function characterClass(token: string): string {
  const opening = token.startsWith('[^') ? '[^' : '['
  const members = token.slice(opening.length, -1).match(IN_CLASS) ?? []
  const isSet = (member: string | undefined): boolean => /^(?:\\[dwshvp]|\[:)/i.test(member ?? '')
  const parts = members.map((member, at) => {
    if (member.startsWith('\\')) return escaped(member, true)
    if (member.startsWith('[:')) return POSIX.get(member.slice(2, -2)) ?? '\\[:\\_'
    return member === '-' && !isSet(members[at - 1]) && !isSet(members[at + 1]) ? member : literal(member)
  })
  return `${opening}${parts.join('')}]`
}

interface Translation {
  /** It may have atomic groups and possessive counts. */
  readonly source: string
  /** With a plain group or a lazy count in the place of each, so that `RegExp` can check the syntax. */
  readonly native: string
  readonly flags: string
}

/** `m`, `s` and `x` are written into the source, since PCRE ends a line only at \n. */
export function translate(text: string, options: string): Translation {
  const [leading = '', inline = ''] = /^\(\?([imsx]+)\)/.exec(text) ?? []
  /** The flags outside all groups, and within each group that is open. */
  const levels = [options + inline]
  const has = (flag: string): boolean => levels[levels.length - 1].includes(flag)
  const plain = (token: string): string => {
    if (token === '.') return has('s') ? '[^]' : '[^\\n]'
    if (token === '^') return has('m') ? '(?:^|(?<=\\n)(?!$))' : '^'
    if (token === '$') return has('m') ? '(?=\\n|$)' : END
    if (token === ')' && levels.length > 1) levels.pop()
    return /^[{}\]]$/.test(token) ? `\\${token}` : token
  }
  const opening = (token: string): string => {
    const [, on = '', off = ''] = /^\(\?([a-z]*)-?([a-z]*):/.exec(token) ?? []
    const ignoredCase = has('i')
    levels.push([...'imsx'].filter((flag) => (has(flag) || on.includes(flag)) && !off.includes(flag)).join(''))
    if (!token.endsWith(':')) return token.replace('P', '')
    return has('i') === ignoredCase ? '(?:' : ignoredCase ? '(?-i:' : '(?i:'
  }
  const parts: string[] = []
  /** What `RegExp` gets in the place of the parts that it does not know. */
  const standIns = new Map<number, string>()
  /** The part that opens each open group, and the one that opened the last that closed. */
  const starts: number[] = []
  let closed = 0
  let [previous, isAfterCount] = ['', false]
  for (let at = leading.length; at < text.length; ) {
    TOKEN.lastIndex = at
    const [token] = TOKEN.exec(text) as RegExpExecArray
    at += token.length
    if (token === '[') throw new Error('a [ is never closed')
    if (has('x') && token === '#') at = text.indexOf('\n', at) + 1 || text.length
    if (token.startsWith('(?#') || (has('x') && /^[\t-\r #]$/.test(token))) continue
    const isCount: boolean = QUANTIFIER.test(token) && !QUANTIFIER.test(previous) && !previous.startsWith('(')
    if (isCount && previous === '^') throw new Error('Nothing to repeat')
    // JavaScript repeats a lookaround only inside another group.
    if (isCount && previous === ')' && LOOKAROUND.test(parts.slice(closed, closed + 4).join(''))) {
      parts[closed] = `(?:${parts[closed]}`
      parts.push(')')
    }
    if (token === ')') closed = starts.pop() ?? 0
    if (token === '(?>') standIns.set(parts.length, '(?:')
    if (token === '+' && isAfterCount) standIns.set(parts.length, '?')
    if (token.startsWith('(?P=')) parts.push(`\\k<${token.slice(4, -1)}>`)
    else if (token.length > 1 && token[0] === '\\') parts.push(escaped(token, false))
    else if (token[0] === '(') starts.push(parts.push(opening(token)) - 1)
    else parts.push(token[0] === '[' ? characterClass(token) : plain(token))
    previous = token.startsWith('(?P=') ? '\\k' : token
    isAfterCount = isCount
  }
  const native = parts.map((part, at) => standIns.get(at) ?? part).join('')
  return { source: parts.join(''), native, flags: has('i') ? 'iu' : 'u' }
}
