import { describe, mistake } from '../errors.js'

/** Whether one letter that is added, dropped or changed, or two that are swapped, make the difference. */
function isOneSlipApart(left: string, right: string): boolean {
  let at = 0
  while (at < left.length && left[at] === right[at]) at++
  const agreeFrom = (inLeft: number, inRight: number): boolean => left.slice(at + inLeft) === right.slice(at + inRight)
  const isSwap = left[at] === right[at + 1] && left[at + 1] === right[at] && agreeFrom(2, 2)
  return isSwap || agreeFrom(1, 1) || agreeFrom(1, 0) || agreeFrom(0, 1)
}

/** The one of `names` that `given` is, in any case, or is one slip away from. */
export function misspellingOf(given: string, names: readonly string[]): string | undefined {
  return names.find((name) => isOneSlipApart(given.toLowerCase(), name.toLowerCase()))
}

/** For an object that may hold anything, where a misspelling of one of these names must not pass for something else. */
export function refuseMisspelling(subject: string, given: object, names: readonly string[]): void {
  for (const key of Object.keys(given).filter((name) => !names.includes(name))) {
    const meant = misspellingOf(key, names)
    if (meant) throw mistake(`${subject} has ${describe(key)}. Did you mean \`${meant}\`?`)
  }
}
