// Random filters, projections and updates.
import { patternOptions, patternText, regExp } from './patterns.js'
import { NAMES } from './values.js'

export function queriesFrom(values, operand, expressions) {
  const { between, chance, maybe, merged, name, number, oneOf, path, pick, several } = values
  const comparison = () => ({ [pick(['$eq', '$ne', '$gt', '$gte', '$lt', '$lte'])]: operand() })
  const operandOrPattern = () => (chance(0.1) ? regExp(values) : operand())

  function operators(depth) {
    const flat = [
      comparison,
      comparison,
      comparison,
      () => ({ [pick(['$in', '$nin', '$all'])]: several(0, 3, operandOrPattern) }),
      () => ({ $exists: chance(0.5) }),
      () => ({
        $type: pick([
          'string',
          'object',
          'array',
          'bool',
          'date',
          'null',
          'number',
          'int',
          'double',
          2,
          ['bool', 'null'],
        ]),
      }),
      () => ({ $size: between(0, 3) }),
      () =>
        oneOf(
          () => ({ $regex: regExp(values) }),
          () => ({ $regex: patternText(values), $options: patternOptions(values) }),
        ),
      () => ({ $mod: [pick([2, 3, -2]), between(-1, 1)] }),
      () => ({
        [pick(['$bitsAllSet', '$bitsAnySet', '$bitsAllClear', '$bitsAnyClear'])]: pick([0, 1, 6, [1], [0, 3]]),
      }),
    ]
    const nested = [
      () => ({ $not: operators(depth - 1) }),
      () => ({ $elemMatch: operators(depth - 1) }),
      () => ({ $elemMatch: filter(depth - 1, false) }),
      () => ({ $all: several(1, 2, () => ({ $elemMatch: oneOf(comparison, () => filter(0, false)) })) }),
    ]
    return merged(1, pick([1, 1, 2]), () => oneOf(...flat, ...(depth > 0 ? nested : [])))
  }

  function filter(depth = 2, isTop = true) {
    return merged(1, pick([1, 1, 1, 2]), () => {
      if (depth > 0 && chance(0.15))
        return { [pick(['$and', '$or', '$nor'])]: several(1, 3, () => filter(depth - 1, isTop)) }
      if (isTop && chance(0.06)) return { $expr: expressions.comparison() }
      return { [path()]: chance(0.3) ? operandOrPattern() : operators(depth) }
    })
  }

  const sort = () => {
    const holder = chance(0.15) && pick(NAMES)
    return merged(holder ? 2 : 1, 2, () => ({ [holder ? `${holder}.${pick(NAMES)}` : path()]: pick([1, -1]) }))
  }

  function projection() {
    const flag = pick([0, 1])
    const part = () => {
      if (chance(0.15))
        return {
          [name()]: {
            $slice: oneOf(
              () => between(-2, 2),
              () => [between(-3, 3), between(1, 2)],
            ),
          },
        }
      if (chance(0.1))
        return {
          [pick([...NAMES, 'l'])]: {
            $elemMatch: oneOf(
              () => operators(0),
              () => filter(0, false),
            ),
          },
        }
      return { [path()]: flag }
    }
    return { ...merged(1, 3, part), ...maybe('_id', () => pick([0, 1]), 0.2) }
  }

  const pushed = () => ({
    $each: several(0, 3, operand),
    ...maybe('$position', () => between(-2, 3)),
    ...maybe('$slice', () => between(-2, 3)),
    ...maybe('$sort', () => oneOf(() => pick([1, -1]), sort)),
  })
  const CHANGES = {
    $set: operand,
    $setOnInsert: operand,
    $unset: () => '',
    $inc: number,
    $mul: number,
    $min: operand,
    $max: operand,
    $rename: path,
    $push: () => oneOf(operand, pushed),
    $addToSet: () => oneOf(operand, () => ({ $each: several(0, 3, operand) })),
    $pull: () =>
      oneOf(
        operandOrPattern,
        () => operators(1),
        () => filter(0, false),
      ),
    $pullAll: () => several(0, 3, operand),
    $pop: () => pick([1, -1]),
  }
  function change(field) {
    const operator = pick(['$set', ...Object.keys(CHANGES)])
    const fitting = /^\$(inc|mul)/.test(operator) ? 'n' : /^\$(p|add)/.test(operator) ? 'l' : path()
    return { [operator]: { [field ?? (chance(0.4) ? fitting : path())]: CHANGES[operator]() } }
  }
  const update = () => merged(1, pick([1, 1, 2, 3]), () => change())

  return { comparison, operators, filter, sort, projection, change, update }
}
