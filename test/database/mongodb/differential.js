// Runs random cases on PlaitDB and on MongoDB, and shrinks each difference to a small case.
import { Database } from '../../../dist/database/index.js'
import { PlaitDB } from '../../../dist/index.js'
import { ACCEPTED } from './accepted.js'
import { agree } from './agreement.js'
import { BLOCK, caseOf } from './cases.js'
import { MongoSide, PlaitSide, show } from './sides.js'
import { isObject } from './values.js'

const LANES = 4
const SHRINKING_TRIES = 40

export async function judge(sides, given) {
  const [mongo, plait] = await Promise.all(sides.map((side) => side.run(given)))
  if (agree(given, mongo, plait)) return { verdict: mongo.error ? 'both refuse' : 'same' }
  // Each accepted difference takes its own cause out of the case. What is left must agree.
  let calls = [given, given]
  let outcomes = [mongo, plait]
  for (const { name, explains, without } of ACCEPTED) {
    if (explains?.(calls[1], ...outcomes)) return { verdict: name }
    const changed = without?.(...calls)
    if (!changed || show(changed) === show(calls)) continue
    calls = changed
    outcomes = await Promise.all(sides.map((side, at) => side.run(calls[at])))
    if (agree(calls[1], ...outcomes) || ACCEPTED.some((other) => other.explains?.(calls[1], ...outcomes)))
      return { verdict: name }
  }
  return { verdict: 'different', mongo, plait }
}

/** The value with one part left out, or with a part in the place of its holder. */
function* smaller(value) {
  if (!Array.isArray(value) && !isObject(value)) return
  const entries = Object.entries(value)
  const rebuilt = (kept) => (Array.isArray(value) ? kept.map(([, member]) => member) : Object.fromEntries(kept))
  for (const [at, [name]] of entries.entries())
    if (name !== '_id' && entries.length > Number(isObject(value))) yield rebuilt(entries.toSpliced(at, 1))
  for (const [at, [name, member]] of entries.entries()) {
    const parts = isObject(member)
      ? Object.values(member).flatMap((part) => (typeof part === 'object' && part ? Object.values(part) : []))
      : []
    for (const less of [...parts, ...smaller(member)]) yield rebuilt(entries.with(at, [name, less]))
  }
}

function* smallerCases(given) {
  if (given.docs.length > 1) for (const doc of given.docs) yield { ...given, docs: [doc] }
  for (const part of ['docs', 'others'])
    for (const at of given[part].keys()) yield { ...given, [part]: given[part].toSpliced(at, 1) }
  if (given.isIndexed) yield { ...given, isIndexed: false }
  const text = show({ ...given, docs: [], others: [] })
  const isNamed = ([name]) => name === '_id' || new RegExp(`[ $']${name}[.:']`).test(text)
  const [docs, others] = [given.docs, given.others].map((all) =>
    all.map((doc) => Object.fromEntries(Object.entries(doc).filter(isNamed))),
  )
  if (show(docs) !== show(given.docs)) yield { ...given, docs, others }
  // Without one of its stages, a pipeline may leave an order open.
  if (given.kind === 'pipeline') return
  const parts = ['options', 'pipeline', 'filter', 'update', 'projection']
  for (const part of parts) for (const less of smaller(given[part])) yield { ...given, [part]: less }
}

function nth(items, at) {
  let left = at
  for (const item of items) if (left-- === 0) return item
}

async function shrink(sides, given, result) {
  const natureOf = ({ verdict, mongo, plait }) => show([verdict, mongo?.code, plait?.error?.slice(0, 20)])
  let [least, skipped] = [{ given, ...result }, 0]
  for (let tries = 0; tries < SHRINKING_TRIES; tries++) {
    const less = nth(smallerCases(least.given), skipped)
    if (!less) break
    const next = await judge(sides, less).catch(() => ({}))
    if (natureOf(next) === natureOf(result)) [least, skipped] = [{ given: less, ...next }, Math.max(0, skipped - 1)]
    else skipped++
  }
  return least
}

function account({ given: { docs, others, ...call }, mongo, plait }, number) {
  const lines = [
    `Case ${number}: ${show(call)}`,
    `on ${show(docs)}`,
    ...(/'other'/.test(show(call)) ? [`and ${show(others)}`] : []),
  ]
  return [
    ...lines,
    `MongoDB: ${show(mongo.error ?? mongo.value)}`,
    `PlaitDB: ${show(plait.error ?? plait.value)}`,
  ].join('\n  ')
}

/** Gives the number of cases with each verdict, and gives `report` an account of the first `shown` differences. */
export async function compareWithMongo(mongoDb, { seed, cases, first = 0, kinds, shown = 5, report }) {
  const peer = await PlaitDB.createInstance({ storage: 'memory' })
  const verdicts = {}
  const causes = new Set()
  let next = first
  async function work(lane) {
    const sides = [new MongoSide(mongoDb, lane), await PlaitSide.open(await Database.init(`lane${lane}`, peer), lane)]
    while (next < first + cases) {
      const start = next
      next += BLOCK
      for (let number = start; number < Math.min(start + BLOCK, first + cases); number++) {
        const given = caseOf(seed, number, kinds)
        const result = await judge(sides, given).catch((cause) =>
          Promise.reject(new Error(`Case ${number} of seed ${seed} failed: ${show(given)}`, { cause })),
        )
        verdicts[result.verdict] = (verdicts[result.verdict] ?? 0) + 1
        if (result.verdict !== 'different') continue
        // A refusal names its own cause, so one example of each is enough.
        const cause = (result.mongo.error ?? result.plait.error)?.replace(/.*:: /, '').slice(0, 24) ?? number
        if (causes.size < shown && causes.size < causes.add(cause).size)
          report(account(await shrink(sides, given, result), number))
      }
    }
  }
  try {
    await Promise.all(Array.from({ length: LANES }, (_, lane) => work(lane)))
    return verdicts
  } finally {
    await peer.stop()
  }
}
