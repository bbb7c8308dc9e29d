// The part of Vitest that the tests here use.
import isEqual from 'fast-deep-equal/es6'

export const tests = []
export const test = (name, run) => tests.push({ name, run })

export function expect(found) {
  const check = (holds, wanted) => {
    if (!holds) throw new Error(`Expected ${JSON.stringify(wanted)}, but found ${JSON.stringify(found)}`.slice(0, 1000))
  }
  return {
    toBe: (wanted) => check(Object.is(found, wanted), wanted),
    toEqual: (wanted) => check(isEqual(found, wanted), wanted),
    toMatch: (pattern) => check(pattern.test(found), String(pattern)),
    toBeUndefined: () => check(found === undefined, undefined),
    toHaveLength: (length) => check(found.length === length, `a length of ${length}`),
  }
}
