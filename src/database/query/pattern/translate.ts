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
  String.raw`${ESCAPE}|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*\]|\{\d+(?:,\d*)?\}|\(\?(?:#[^)]*\)|P<|P=\w+\)|[imsx]*(?:-[imsx]+)?:)|.`,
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

/** Gives a source and its flags. `m`, `s` and `x` are written into the source, since PCRE ends a line only at \n. */
export function translate(text: string, options: string): [source: string, flags: string] {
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
  let source = ''
  /** Where each open group starts in `source`, and where the last that closed starts and ends. */
  const starts: number[] = []
  let closed = { start: 0, end: -1 }
  for (let at = leading.length; at < text.length; ) {
    TOKEN.lastIndex = at
    const [token] = TOKEN.exec(text) as RegExpExecArray
    at += token.length
    if (token === '[') throw new Error('a [ is never closed')
    // JavaScript repeats a lookaround only inside another group.
    if (closed.end === source.length && QUANTIFIER.test(token) && LOOKAROUND.test(source.slice(closed.start)))
      source = `${source.slice(0, closed.start)}(?:${source.slice(closed.start)})`
    if (token === ')') closed = { start: starts.pop() ?? 0, end: source.length + 1 }
    if (has('x') && token === '#') at = text.indexOf('\n', at) + 1 || text.length
    else if (token.startsWith('(?#') || (has('x') && /^[\t-\r ]$/.test(token))) continue
    else if (token.startsWith('(?P=')) source += `\\k<${token.slice(4, -1)}>`
    else if (token.length > 1 && token[0] === '\\') source += escaped(token, false)
    else if (token[0] === '(') {
      starts.push(source.length)
      source += opening(token)
    } else source += token[0] === '[' ? characterClass(token) : plain(token)
  }
  return [source, has('i') ? 'iu' : 'u']
}
