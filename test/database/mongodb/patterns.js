// Random regular expressions.
const CHARACTERS = [
  'a',
  'a',
  'b',
  'B',
  'ä',
  '1',
  ' ',
  '.',
  '\\.',
  '\\d',
  '\\w',
  '\\W',
  '\\s',
  '\\S',
  '[ab]',
  '[^a]',
  '[a-z]',
  '\\n',
]
const UNICODE = ['\\p{L}', '\\p{Lu}', '\\P{L}', '😀', '[\\p{N}é]']
const PCRE = [
  '\\-',
  '\\ ',
  '\\pL',
  '\\p{Greek}',
  '[[:alpha:]]',
  '[[:punct:]1]',
  '\\x{e9}',
  '\\Qb.\\E',
  '\\h',
  '\\R',
  '[]a]',
  '}',
]
const COUNTS = ['*', '+', '?', '{2}', '{1,2}', '{1,}', '*?', '+?', '??']

/** `dialect` is 'plain' or 'unicode' for JavaScript, or 'pcre'. */
export function patternSource(random, dialect, depth = 2) {
  const { below, chance, pick } = random
  const characters = [...CHARACTERS, ...(dialect === 'plain' ? [] : UNICODE), ...(dialect === 'pcre' ? PCRE : [])]
  const anchors = ['^', '$', '\\b', '\\B', ...(dialect === 'pcre' ? ['\\A', '\\z', '\\Z'] : [])]
  const term = () => {
    if (chance(0.15)) return pick(anchors)
    if (depth === 0 || chance(0.7)) return pick(characters) + (chance(0.35) ? pick(COUNTS) : '')
    const inner = patternSource(random, dialect, depth - 1)
    if (chance(0.15)) return `(?${pick(['=', '!'])}${inner})`
    if (chance(0.15)) return `(?${pick(['<=', '<!'])}${dialect === 'pcre' ? pick(CHARACTERS) : inner})`
    return `(${pick(['', '', '?:', ...(dialect === 'pcre' && chance(0.3) ? ['?s:', '?m:', '?-ms:'] : [])])}${inner})${chance(0.4) ? pick(COUNTS) : ''}${chance(0.1) ? '\\1' : ''}`
  }
  const branch = () => Array.from({ length: 1 + below(3) }, term).join('')
  return chance(0.2) ? `${branch()}|${branch()}` : branch()
}

export const patternText = (random) =>
  (random.chance(0.05) ? '(?i)' : '') + patternSource(random, 'pcre', random.below(3))

export const patternOptions = ({ pick }) => pick(['', '', '', 'i', 'i', 'm', 's', 'x', 'im', 'ms'])

export const regExp = ({ pick }) => pick([/^a/, /b/i, /^$/, /\d+/, /(a)(b)?/, /^[^a]/i, /^a/m, /\p{L}b/u])
