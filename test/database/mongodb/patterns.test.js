import { expect, test } from 'vitest'
import { UTC } from '../../../src/database/query/expression/calendar.ts'
import { parseDate } from '../../../src/database/query/expression/date-text.ts'
import { Backtracker } from '../../../src/database/query/pattern/backtracker.ts'
import { Pattern } from '../../../src/database/query/pattern/pattern.ts'
import { parse } from '../../../src/database/query/pattern/syntax.ts'
import { mutate, randomForTest } from '../../support/seed.js'
import { patternSource, patternText } from './patterns.js'

const textFrom = ({ below, pick }, more = []) =>
  Array.from({ length: below(9) }, () => pick([...'aaabbB1 .ä\n', ...more])).join('')
const mutated = (random, text) => new TextDecoder().decode(mutate(random, new TextEncoder().encode(text)))

function regExpOf(source, flags) {
  try {
    return new RegExp(source, `${flags}dg`)
  } catch {
    return undefined
  }
}

test('the backtracker finds the matches and groups that RegExp finds', () => {
  const random = randomForTest()
  let matches = 0
  for (let round = 0; round < 5000; round++) {
    const flags = random.pick(['', 'i', 'm', 's', 'u', 'iu'])
    const whole = patternSource(random, flags.includes('u') ? 'unicode' : 'plain', 3)
    const source = random.chance(0.3) ? mutated(random, whole) : whole
    const regExp = regExpOf(source, flags)
    if (!regExp) continue
    const backtracker = new Backtracker(parse(source, flags), flags)
    // V8 can find an empty match inside a surrogate pair, which the standard does not allow.
    const text = textFrom(random, /\\B|\(\?|\\1/.test(source) ? [] : ['😀'])
    const search = { text, limit: 1e7, steps: 0 }
    let from = 0
    for (const match of text.matchAll(regExp)) {
      const bounds = [...match.indices].flatMap((pair) => pair ?? [-1, -1])
      expect(backtracker.find(search, from), `${regExp} on ${JSON.stringify(text)}`).toEqual(bounds)
      from = match.index + (match[0].length || (flags.includes('u') && text.codePointAt(match.index) > 0xffff ? 2 : 1))
      matches++
    }
    expect(backtracker.find(search, from), `${regExp} on ${JSON.stringify(text)}`).toBe(undefined)
  }
  expect(matches).toBeGreaterThan(2000)
})

function outcomesOf(rounds, attempt) {
  const outcomes = new Set()
  for (let round = 0; round < rounds; round++) {
    try {
      outcomes.add(attempt())
    } catch (error) {
      outcomes.add(
        /^(?:cannot read|takes) |is not valid: (?!Cannot read)|costs too much: it takes more than/.test(error.message)
          ? 'refused'
          : error.message,
      )
    }
  }
  return outcomes
}

test('a mutated pattern matches, fails to, or is refused clearly', () => {
  const random = randomForTest()
  const attempt = () =>
    new Pattern('$regex', mutated(random, patternText(random)), random.pick(['', 'x'])).test(
      textFrom(random).repeat(30),
    )
  expect(outcomesOf(2000, attempt)).toEqual(new Set([true, false, 'refused']))
})

test.each([
  ['(?:b*?|a+)+', '', 'aa', ['']],
  ['(?:|a)?', '', 'a', ['']],
  ['(?:|a){0,2}b', '', 'ab', ['ab']],
  ['(a*)*', '', 'aa', ['aa', '']],
  ['(?:(a)|b?)*', '', 'ab', ['ab', 'a']],
  ['(\\b|\\d)?', '', '1', ['', '']],
  [/(?:b*?|a+)+/, '', 'aa', ['aa']],
  ['a+ +b', 'x', 'aab', ['aab']],
  ['a+ +a', 'x', 'aaa', undefined],
  ['a+ ?', 'x', 'aaa', ['a']],
  ['\\x{61}+a', '', 'aaa', ['aaa']],
  ['(a){1,2}+a', '', 'aaa', ['aaa', 'a']],
  ['(?>a|ab)c', '', 'abc', undefined],
  ['(?>ab|a)c', '', 'abc', ['abc']],
])('%s with the options %j finds in %j what its dialect finds', (source, options, text, texts) => {
  const pattern = new Pattern('$regex', source, options)
  expect(pattern.matches(text).next().value?.texts).toEqual(texts)
  expect(pattern.test(text)).toBe(texts !== undefined)
})

test.each(['a+ + +', 'a+? +', '^ *'])('%s repeats nothing under the options x and m', (source) => {
  expect(() => new Pattern('$regex', source, 'xm')).toThrow('Nothing to repeat')
})

test('empty rounds cost no more than others', () => {
  expect([...new Pattern('$regex', '^(a*)*$').matches(`${'a'.repeat(20_000)}!`)]).toEqual([])
})

test('the flags of a group reach each character within it, and no other', () => {
  const [group, last] = parse('(?i:a(?-i:b))c', '').root.parts
  expect([group.parts[0], group.parts[1].parts[0], last].map(({ source }) => source)).toEqual([
    '(?i:a)',
    '(?i:(?-i:b))',
    'c',
  ])
})

test('a mutated date is read or refused clearly', () => {
  const random = randomForTest()
  const samples = [
    ['2021-01-03T10:00:00.5+05:30'],
    ['Sun, 03 Jan 2021 10:00 pm GMT'],
    ['03 March 2021 -0300', '%d %B %Y %z'],
    ['2021-W01-7', '%G-W%V-%u'],
  ]
  const attempt = () => {
    const [text, format] = random.pick(samples)
    return Number.isFinite(parseDate(mutated(random, text), format, UTC).getTime())
  }
  expect(outcomesOf(3000, attempt)).toEqual(new Set([true, 'refused']))
})
