// What checkpoints say, and which of them stand: docs/checkpoints.md, written out with none of the product's code.
import { ok } from 'node:assert'

function readerOf(bytes) {
  let at = 0
  const take = (count) => {
    at += count
    return Buffer.from(bytes.subarray(at - count, at))
  }
  const number = () => {
    const byte = bytes[at++]
    return byte < 128 ? byte : byte - 128 + 128 * number()
  }
  const list = (item) => Array.from({ length: number() }, item)
  return { number, list, hash: () => take(32).toString('latin1'), rest: () => take(bytes.length - at) }
}

function termsOf(bytes) {
  const { number, list, hash, rest } = readerOf(bytes)
  const kind = ['checkpoint', 'part', 'cancellation', 'renewal'][number()]
  if (kind === 'checkpoint') return { kind, parts: list(hash), bytes: rest() }
  return kind === 'part' ? { kind, bytes: rest() } : { kind, target: hash() }
}

function planOf(model, past, bytes) {
  const { number, list, hash } = readerOf(bytes)
  const isData = (named) => model.entries.get(named).kind === 0
  const segment = () => {
    const start = hash()
    ok(past.has(start), 'A checkpoint names an entry that is not in its past')
    const line = model.newestFirst([start])
    return list(number).flatMap((run, at) => line.splice(0, run).filter(() => at % 2 === 0))
  }
  const names = () => list(segment).flat().filter(isData)
  const isErasure = number() === 1
  const [covers, reliesOn, [extra]] = [list(hash), list(hash), list(hash)]
  const [skipped, carriers, emptied] = [names(), names(), names()]
  const withRemnants = list(() => hash() && names()).flat()
  const covered = model.newestFirst(covers).filter(isData)
  const final = [...carriers, ...covered.filter((named) => !isErasure && !skipped.includes(named))]
  return { isErasure, covered, reliesOn, extra, carriers, final, pruned: [...emptied, ...withRemnants] }
}

/** A checkpoint names only its own past, so it says the same in every set of entries. */
const plans = new WeakMap()

/** Each with its `status`. `acts` has the access entries, parents first, and `counts` tells those that are not void. */
export function checkpointsIn(model, acts, counts) {
  const said = [...acts].flatMap(([hash, { op, terms }]) => (op === 'checkpoint' ? { hash, ...termsOf(terms) } : []))
  const checkpoints = []
  for (const { hash, parts, bytes } of said.filter(({ kind }) => kind === 'checkpoint')) {
    const entry = model.entries.get(hash)
    const pieces = parts.map((part) => said.find((other) => other.hash === part).bytes)
    if (!plans.has(entry)) plans.set(entry, planOf(model, model.pastOf(hash), Buffer.concat([...pieces, bytes])))
    const plan = plans.get(entry)
    const rulings = (kind) => said.filter((one) => one.kind === kind && one.target === hash && counts(one.hash))
    const renewals = rulings('renewal')
    const isOverruled = (cancellation) => renewals.some((renewal) => model.pastOf(renewal.hash).has(cancellation.hash))
    const stands = (other) => checkpoints.some((one) => one.hash === other && one.status === 'standing')
    let status = plan.reliesOn.every(stands) ? 'standing' : 'unfounded'
    if (renewals.length === 0 && !counts(hash)) status = 'void'
    if (!rulings('cancellation').every(isOverruled)) status = 'cancelled'
    checkpoints.push({ hash, status, ...plan })
  }
  return checkpoints
}
