// Random documents. They have few names and values, so that queries often hit.
export const NAMES = ['a', 'b', 'c']

export const isObject = (value) => value?.constructor === Object

const NUMBERS = [-7, -1, 0, 0, 1, 1, 2, 2, 3, 5, 12, 250, 0.1, 1.5, 2.5, -2.5, 2.675]
const TEXTS = [
  '',
  'a',
  'a',
  'A',
  'b',
  'B',
  'ab',
  'ä',
  'Äb',
  'z',
  '1',
  '9',
  '10',
  '-2.5',
  ' a b ',
  'a-b.c',
  'b\na\n',
  'é😀a',
  'αβ',
]
/** Ends of months and years, leap days, and changes of the clocks. */
const DAYS = [
  '1969-12-31',
  '2000-01-01',
  '2020-02-29',
  '2021-01-03',
  '2021-03-14',
  '2021-03-28',
  '2021-10-31',
  '2021-11-07',
  '2023-01-01',
  '2023-01-31',
  '2024-12-30',
]

const partsOf = (value) =>
  Array.isArray(value) || isObject(value) ? Object.values(value).flatMap((part) => [part, ...partsOf(part)]) : []

export function valuesFrom(random) {
  const { below, chance, pick } = random
  const between = (least, most) => least + below(most - least + 1)
  const oneOf = (...makers) => pick(makers)()
  const several = (least, most, make) => Array.from({ length: between(least, most) }, (_, at) => make(at))
  const merged = (least, most, make) => Object.assign({}, ...several(least, most, make))
  const maybe = (name, make, odds = 0.4) => (chance(odds) ? { [name]: make() } : {})

  const number = () => pick(NUMBERS)
  const text = () => pick(TEXTS)
  const date = () => {
    const day = Date.parse(pick(DAYS)) + pick([0, 0, 0, -1, 1, -7, between(-400, 400)]) * 86_400_000
    return new Date(
      day +
        oneOf(
          () => 0,
          () => below(48) * 1_800_000,
          () => below(86_400_000),
        ),
    )
  }
  const scalar = () =>
    oneOf(
      number,
      number,
      number,
      text,
      text,
      date,
      () => null,
      () => chance(0.5),
    )
  const object = (depth) => {
    const names = (chance(0.1) ? random.shuffle(NAMES) : NAMES).filter(() => chance(0.6))
    return Object.fromEntries(names.map((name) => [name, value(depth - 1)]))
  }
  function value(depth = 2) {
    if (depth <= 0 || chance(0.45)) return scalar()
    const items = pick([scalar, () => object(depth - 1), () => value(depth - 1)])
    return chance(0.3) ? object(depth) : several(0, 3, items)
  }

  /** The fields a, b and c hold anything. The others have a type, which they break at the rate `noise`. */
  function documents(least, most) {
    const noise = pick([0, 0, 0.1, 0.3])
    const typed = {
      n: number,
      i: () => between(0, 4),
      s: text,
      d: date,
      l: () => several(0, 4, pick([number, text])),
      o: () => object(2),
    }
    const field = ([name, make]) =>
      chance(noise)
        ? oneOf(
            () => [],
            () => [[name, null]],
            () => [[name, value(1)]],
          )
        : [[name, make()]]
    return several(least, most, (at) => ({
      _id: at + 1,
      ...object(4),
      ...Object.fromEntries(Object.entries(typed).flatMap(field)),
    }))
  }

  const name = () =>
    chance(0.2)
      ? pick(['n', 'i', 's', 's', 'd', 'l', 'l'])
      : [pick([...NAMES, 'o']), ...several(0, pick([0, 1, 2]), () => pick(NAMES))].join('.')
  const path = () => name().replace(/(?=\.)|$/g, () => (chance(0.12) ? `.${between(0, 2)}` : ''))
  const operandFrom = (docs) => {
    const parts = docs.flatMap(partsOf)
    return () => (chance(0.6) && parts.length > 0 ? structuredClone(pick(parts)) : value(1))
  }
  return {
    ...random,
    between,
    oneOf,
    several,
    merged,
    maybe,
    number,
    text,
    date,
    scalar,
    object,
    value,
    documents,
    name,
    path,
    operandFrom,
  }
}
