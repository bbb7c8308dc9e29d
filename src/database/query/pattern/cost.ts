// An upper bound on the steps that a backtracking matcher takes, whatever the text.
//
// A part of a pattern has some number of ways to match at one place, and costs some steps to try them all. What follows it
// is tried once for each way. Both figures may be too high, and are never too low.
import type { Node } from './syntax.js'

type Cost = readonly [ways: number, steps: number]

/** The character that a part stands for, if it is a single one that has no case. */
function punctuationOf(node: Node | undefined): string | undefined {
  if (node?.kind !== 'character') return undefined
  const [, bare, escaped, code] = /^(?:([ !-#%-',\-/:->@_~])|\\([ -/:-@])|\\u\{([23].|40)\})$/.exec(node.source) ?? []
  return code ? String.fromCharCode(Number.parseInt(code, 16)) : (bare ?? escaped)
}

/** In `\w+@` only the longest run can be followed by its @, so the run has one way that counts. */
function isDelimited(node: Node, next: Node | undefined, flags: string): boolean {
  const delimiter = punctuationOf(next)
  if (node.kind !== 'repeat' || node.body.kind !== 'character' || delimiter === undefined) return false
  return !new RegExp(node.body.source, flags).test(delimiter)
}

/** `isBackward` within a lookbehind, whose parts are matched from the last. */
function costOf(node: Node, length: number, flags: string, isBackward: boolean): Cost {
  switch (node.kind) {
    case 'character':
    case 'anchor':
      return [1, 1]
    case 'reference':
      return [1, length + 1]
    case 'group':
    case 'atomic':
      return costOf(node.body, length, flags, isBackward)
    case 'look':
      return [1, costOf(node.body, length, flags, node.isBehind)[1]]
    case 'choice':
      return node.parts
        .map((part) => costOf(part, length, flags, isBackward))
        .reduce(([ways, steps], cost) => [ways + cost[0], steps + cost[1]])
    case 'sequence': {
      let [ways, steps] = [1, 1]
      const parts = isBackward ? node.parts.toReversed() : node.parts
      for (const [at, part] of parts.entries()) {
        const cost = costOf(part, length, flags, isBackward)
        steps += ways * (cost[0] + cost[1] - 1)
        if (!isDelimited(part, parts[at + 1], flags)) ways *= cost[0]
      }
      return [ways, steps]
    }
    case 'repeat': {
      const [ways, steps] = costOf(node.body, length, flags, isBackward)
      const rounds = Math.min(node.most, node.least + length)
      const paths = ways === 1 ? 1 : ways ** rounds
      return [(rounds - node.least + 1) * paths, (rounds + 1) * paths * steps]
    }
  }
}

/** For a search through a text of this length. */
export function mostSteps(root: Node, length: number, flags: string): number {
  const first = root.kind === 'sequence' ? root.parts[0] : undefined
  const isAnchored = first?.kind === 'anchor' && first.source === '^' && !flags.includes('m')
  const [, steps] = costOf(root, length, flags, false)
  return isAnchored ? steps + length : steps * (length + 1)
}
