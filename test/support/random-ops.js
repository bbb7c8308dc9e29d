const somePath = (random) =>
  random.pick([['a'], ['a'], ['b'], ['c'], ['a', 'x'], ['a', 'y'], ['a', 'x', 'z'], ['b', '0']])
const someValue = (random) =>
  random.pick([random.below(9), 0.1, 'x'.repeat(30 + random.below(9)), { x: { n: random.below(99) } }, [1]])

/** An operation on a field, of the few that the others use too. `weights` are the chances of three kinds. */
export function randomFieldOp(random, weights = { rename: 0.03, inc: 0.1, set: 0.2 }) {
  const [path, value] = [somePath(random), someValue(random)]
  if (random.chance(weights.rename))
    return ['rename', ...random.shuffle([random.pick([['a'], ['a', 'x']]), random.pick([['c'], ['d']])])]
  if (random.chance(weights.inc)) return ['inc', path, random.pick([1, 1, 1, 0.1, 2n, 2 ** 52])]
  if (random.chance(weights.set)) return ['set', path, value]
  return random.pick([
    ['unset', path],
    ['push', path, [value], null],
    ['add', path, [value]],
    ['add', ['b'], [value]],
    ['pull', path, [1]],
    ['mul', path, 2],
    ['max', path, random.below(9)],
  ])
}

export function randomOp(random, weights) {
  if (random.chance(weights.delete)) return ['delete', []]
  if (!random.chance(weights.whole)) return randomFieldOp(random, weights)
  const value = someValue(random)
  const upgrade = [
    ['set', ['__version'], 1],
    ['set', ['c'], value],
  ]
  return random.pick([
    ['insert', [], { a: value, e: 1 }],
    ['ensure', [], { b: value }],
    ['replace', [], { a: value }],
    ['upgrade', [], 0, upgrade],
  ])
}
