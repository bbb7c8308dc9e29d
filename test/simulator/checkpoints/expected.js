// What a store with checkpoints must show and keep. It is worked out from the writes as they were made, and never from a
// remnant: a compaction only makes entries final, and an erasure takes its ids out of each entry that has not seen it.
import { decode } from 'cborg'
import { CARRIER, cidOf, isWrite, keyIdOf, keysOf, operationOf, REPLAY } from '../model/contents.js'
import { actOf, binary, Model } from '../model/log.js'
import { PEOPLE } from '../people.js'
import { marksIn } from './marks.js'

function withoutKeys(operation, isErased) {
  if (operation.op !== 'PUTALL') return isErased(operation.key) ? undefined : operation
  return { ...operation, value: Object.fromEntries(Object.entries(operation.value).filter(([key]) => !isErased(key))) }
}

function withoutDocuments({ value: [drops, definitions, steps], ...operation }, isErased) {
  const left = steps
    .map(([collection, ids, ops]) => [collection, ids.filter((id) => !isErased(JSON.stringify([collection, id]))), ops])
    .filter(([, ids]) => ids.length > 0)
  return { ...operation, value: [drops, definitions, left] }
}

const WITHOUT = {
  keyvalue: withoutKeys,
  docstore: withoutKeys,
  database: withoutDocuments,
  feed: (operation, isErased) => (operation.op === 'ADD' && isErased(operation.hash) ? undefined : operation),
}

const withSortedFields = (_, value) =>
  value?.constructor === Object
    ? Object.fromEntries(Object.entries(value).sort(([one], [other]) => (one < other ? -1 : 1)))
    : value

export const marksOf = (value) => marksIn(JSON.stringify(value) ?? '')

/** The operation of an entry as it was written, or nothing if nobody has its key. */
function writtenIn(plan, entry) {
  if (plan.written.has(entry.hash)) return plan.written.get(entry.hash)
  for (const person of plan.isPrivate && !plan.keys.has(keyIdOf(entry)) ? PEOPLE : [])
    for (const [id, key] of keysOf(person, plan.log, plan.everStored.values())) plan.keys.set(id, key)
  plan.written.set(entry.hash, operationOf(plan.log, entry, plan.isPrivate ? plan.keys : undefined))
  return plan.written.get(entry.hash)
}

export class Expected extends Model {
  /** Of the entries with these hashes, parents first. */
  constructor(plan, hashes) {
    super(
      plan,
      Array.from(hashes, (hash) => plan.everStored.get(hash)),
    )
    this.plan = plan
    this.erasures = this.standing
      .filter(({ isErasure, extra }) => isErasure && extra)
      .map(({ hash, extra }) => ({ hash, ids: this.writtenIn(extra).value }))
  }

  static on({ disk }, plan) {
    return new Expected(plan, disk.entriesOf(plan.cid).keys())
  }

  writtenIn(hash) {
    const entry = this.entries.get(hash)
    return isWrite(entry) ? writtenIn(this.plan, entry) : undefined
  }

  isCarrier(hash) {
    return this.writtenIn(hash)?.op === CARRIER
  }

  /** What the erasures leave of a write. */
  leftOf(hash) {
    const operation = this.writtenIn(hash)
    if (!operation || this.isCarrier(hash)) return undefined
    const erased = this.erasures.flatMap((erasure) => (this.pastOf(hash).has(erasure.hash) ? [] : erasure.ids))
    return erased.length > 0 ? WITHOUT[this.plan.type](operation, (id) => erased.includes(id)) : operation
  }

  get state() {
    return REPLAY[this.plan.type](this.ordered.flatMap(({ hash }) => this.leftOf(hash) ?? []))
  }

  /** The documents with an edit that passes `test`, which a compaction has not seen, and which belongs before a write that it covers. */
  editedLate(test) {
    const late = new Set()
    if (this.plan.type !== 'database') return late
    const documentsIn = (hash, wanted = () => true) =>
      (this.leftOf(hash)?.value[2] ?? []).flatMap(([name, ids, ops]) =>
        wanted(ops) ? ids.map((id) => `${name} ${id}`) : [],
      )
    for (const { isErasure, final } of this.standing) {
      const later = new Set()
      for (const { hash } of isErasure ? [] : this.ordered.reverse()) {
        if (final.includes(hash)) for (const document of documentsIn(hash)) later.add(document)
        else for (const document of documentsIn(hash, test)) if (later.has(document)) late.add(document)
      }
    }
    return late
  }

  get renamedLate() {
    return this.editedLate((ops) => ops.some(([name]) => name === 'rename'))
  }

  /**
   * A state without the two things that a compaction may change, as docs/erasure.md lists them. A late `$rename` may read a value
   * that is gone, and any late edit may leave a document's fields in another order.
   */
  comparable(state) {
    const [edited, renamed] = [this.editedLate(), this.renamedLate]
    if (edited.size === 0) return state
    return state.map(([name, id, doc]) => {
      if (!edited.has(`${name} ${id}`)) return [name, id, doc]
      const unsure = renamed.has(`${name} ${id}`) ? { a: undefined, b: undefined } : {}
      return [name, id, JSON.stringify({ ...JSON.parse(doc), ...unsure }, withSortedFields)]
    })
  }

  /** The entries that count, and whose payloads a disk lacks for no standing checkpoint. */
  missingOn({ disk }) {
    const held = disk.entriesOf(this.plan.cid)
    return this.counting.flatMap(({ hash }) => (held.get(hash)?.stub && !this.pruned.has(hash) ? hash : []))
  }

  isReadableOn(device) {
    return this.unreadableOn(device).length === 0
  }

  /** The entries that count and that someone can read, but for which a device lacks the key. */
  unreadableOn({ disk, person }) {
    const { isPrivate, log, cid } = this.plan
    if (!isPrivate) return []
    const keys = keysOf(person, log, disk.entriesOf(cid).values())
    return this.counting.filter((entry) => this.writtenIn(entry.hash) && !keys.has(keyIdOf(entry)))
  }

  /** The marks in an entry's own payload. */
  marksIn(hash) {
    const operation = this.writtenIn(hash)
    if (!this.isCarrier(hash)) return marksOf(operation)
    return operation.key === 'remnants' ? operation.value.flatMap(([, left]) => marksOf(decode(left.subarray(1)))) : []
  }

  /** The marks that only erased values have. */
  get erasedMarks() {
    const writes = [...this.entries.keys()].filter((hash) => !this.isCarrier(hash))
    const left = new Set(writes.flatMap((hash) => marksOf(this.leftOf(hash))))
    return new Set(writes.flatMap((hash) => this.marksIn(hash)).filter((mark) => !left.has(mark)))
  }

  /** The marks of the values that show, and of all history that counts and is neither erased nor compacted. */
  get keptMarks() {
    const compacted = new Set(this.standing.flatMap(({ isErasure, covered }) => (isErasure ? [] : covered)))
    const history = this.counting.flatMap(({ hash }) => (compacted.has(hash) ? [] : marksOf(this.leftOf(hash))))
    return new Set([...marksOf(this.comparable(this.state)), ...history])
  }

  /** For a trace. */
  describe(hash) {
    const short = (named) => `${cidOf(named)}`.slice(7, 13)
    const { parents, writer } = this.entries.get(hash)
    const { name } = PEOPLE.find(({ key }) => key === writer)
    const checkpoint = this.checkpoints.find((one) => one.hash === hash)
    const lists = ['reliesOn', 'carriers', 'pruned', 'final']
    const { op, key, value } = this.writtenIn(hash) ?? {}
    const what = checkpoint
      ? `${checkpoint.status} ${checkpoint.isErasure ? 'erasure' : 'compaction'} ${lists.map((list) => `${list} ${checkpoint[list].map(short)}`).join(' ')}`
      : key === 'remnants'
        ? `remnants ${value.map(([of, left]) => `${short(Buffer.from(of).toString('latin1'))} ${JSON.stringify(decode(left.subarray(1)))}`)}`
        : JSON.stringify(op === undefined ? this.summaryOf(hash) : [op, key, value])
    return `${short(hash)} < ${parents.map(short)} by ${name}${this.counts(hash) ? '' : ' VOID'} ${what?.replace(/\.{9,}/g, '...')}`
  }

  summaryOf(hash) {
    const { op, role, id, terms, target, keys } = actOf(this.entries.get(hash)) ?? {}
    const named = target ?? (terms?.[0] > 1 ? binary(terms.subarray(1)) : undefined)
    const kind = terms && ['checkpoint', 'part', 'cancellation', 'renewal'][terms[0]]
    const subject = PEOPLE.find(({ key }) => key === id)?.name
    return [kind ?? op, role, subject, named && `${cidOf(named)}`.slice(7, 13), keys?.length].filter(Boolean).join(' ')
  }
}
