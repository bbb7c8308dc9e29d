import { FORMAT } from '../../base/limits.js'
import { setOwn } from '../../codec/value-decoder.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import {
  compareValues,
  type Document,
  fieldOf,
  indexIn,
  isInteger,
  isNumeric,
  keyOf,
  type Path,
  rankOf,
} from './compare.js'
import { fitsAt, isAmount, type Op, type SortKeys, VERSION_FIELD } from './ops.js'

/** Why an operation cannot be applied to a document in its current state. */
export class OpError {
  readonly path: Path
  readonly reason: string

  constructor(path: Path, reason: string) {
    this.path = path
    this.reason = reason
  }
}

type Container = Document | unknown[]

const REMOVALS = new Set<Op[0]>(['unset', 'pull', 'pop', 'slice', 'sort'])

function holds(path: Path, value: unknown, wanted: string): OpError {
  const kinds = ['', 'null', 'a number', 'a string', 'an object', 'an array', 'bytes', 'a boolean', 'a date']
  return new OpError(path, `holds ${kinds[rankOf(value)]}, not ${wanted}`)
}

/** The value at a path. Returns `undefined` if there is none but one could be set, and an `OpError` if none could. */
export function valueAt(root: unknown, path: Path, throughArrays = true): unknown {
  let value = root
  for (let at = 0; at < path.length && value !== undefined; at++) {
    const index = throughArrays && Array.isArray(value) ? indexIn(path[at]) : -1
    if (index >= 0) {
      const array = value as unknown[]
      if (index > array.length + FORMAT.arrayPadding) {
        return new OpError(
          path.slice(0, at + 1),
          `is more than ${FORMAT.arrayPadding} places past the end of its array`,
        )
      }
      value = array[index]
    } else if (isPlainObject(value)) value = fieldOf(value, path[at])
    else return holds(path.slice(0, at), value, 'an object')
  }
  return value
}

/** A bigint makes the result a bigint, so the other side must be whole. */
function calculate(name: 'inc' | 'mul', path: Path, current: unknown, amount: number | bigint): unknown {
  if (!isNumeric(current)) return holds(path, current, 'a number')
  if (typeof current === 'number' && typeof amount === 'number') {
    return name === 'inc' ? current + amount : current * amount
  }
  if (!isInteger(current) || !isInteger(amount)) return new OpError(path, 'would mix a bigint with a fraction')
  const result = name === 'inc' ? BigInt(current) + BigInt(amount) : BigInt(current) * BigInt(amount)
  return isAmount(result) ? result : new OpError(path, `would need more than ${FORMAT.arithmeticBits} bits`)
}

/** Exactly what adding `amount` that many times gives. Only safe integers can be multiplied instead. */
function addRepeatedly(path: Path, start: unknown, amount: number | bigint, count: number): unknown {
  if (Number.isInteger(start) && Number.isInteger(amount)) {
    const total = (amount as number) * count
    if (Number.isSafeInteger(Math.abs(start as number) + Math.abs(total))) return (start as number) + total
  }
  let value = start
  for (let left = count; left > 0; left--) {
    const next = calculate('inc', path, value, amount)
    if (next instanceof OpError) break
    value = next
  }
  return value
}

function byKeys(keys: SortKeys): (left: unknown, right: unknown) => number {
  const keyAt = (item: unknown, path: Path): unknown => {
    const value = valueAt(item, path)
    return value instanceof OpError ? null : (value ?? null)
  }
  return (left, right) => {
    for (const [path, direction] of keys) {
      const order = compareValues(keyAt(left, path), keyAt(right, path))
      if (order !== 0) return order * direction
    }
    return 0
  }
}

/** A document being changed. Each array or object is copied before its first change, so the original stays intact. */
export class Draft {
  /** `undefined` while the document does not exist. */
  doc: Document | undefined
  #owned: WeakSet<Container> | undefined
  /** The keys of the items of those owned arrays that nothing but `add` has changed since they were listed. */
  #members: WeakMap<Container, Set<string>> | undefined

  constructor(doc: Document | undefined) {
    this.doc = doc
  }

  /** Returns the document. Later operations work on a copy, so the result never changes. */
  release(): Document | undefined {
    this.#owned = undefined
    return this.doc
  }

  /** An operation that returns an `OpError` changes nothing. Only an insert affects a document that does not exist. */
  apply(op: Op): OpError | undefined {
    if (op[0] === 'insert' || op[0] === 'ensure') this.#insert(op[2])
    else if (this.doc && op[1].length > 0) return this.#change(op)
    else if (this.doc) this.#changeWhole(op, this.doc)
    return undefined
  }

  /** Of two inserts the earlier wins. The later adds only the fields that the document lacks, except `__version`. */
  #insert(doc: Document): void {
    if (!this.doc) this.doc = doc
    else {
      for (const name of Object.keys(doc)) {
        if (name !== VERSION_FIELD && !Object.hasOwn(this.doc, name)) this.#put([name], doc[name])
      }
    }
  }

  #changeWhole(op: Op, doc: Document): void {
    if (op[0] === 'upgrade') {
      if ((fieldOf(doc, VERSION_FIELD) ?? 0) === op[2]) for (const part of op[3]) this.#change(part)
    } else this.doc = op[0] === 'replace' ? op[2] : undefined
  }

  #change(op: Op): OpError | undefined {
    if (op[0] === 'rename') return this.#rename(op[1], op[2])
    const path = op[1]
    const current = valueAt(this.doc, path)
    const creates = !REMOVALS.has(op[0])
    if (current instanceof OpError) return creates ? current : undefined
    if (current === undefined && !creates) return undefined
    switch (op[0]) {
      case 'set':
        return this.#put(path, op[2])
      case 'unset':
        return this.#put(path, undefined)
      case 'min':
      case 'max': {
        const wins = current === undefined || compareValues(op[2], current) * (op[0] === 'max' ? 1 : -1) > 0
        return wins ? this.#put(path, op[2]) : undefined
      }
      case 'inc':
      case 'mul': {
        const zero = typeof op[2] === 'bigint' ? 0n : 0
        if (current === undefined && op[0] === 'mul') return this.#put(path, zero)
        const result = calculate(op[0], path, current === undefined ? zero : current, op[2])
        return result instanceof OpError ? result : this.#put(path, result)
      }
      case 'sum': {
        let value: unknown = current === undefined ? 0 : current
        for (let at = 0; at < op[2].length; at += 2)
          value = addRepeatedly(path, value, op[2][at], Number(op[2][at + 1]))
        return this.#put(path, value)
      }
      default:
        if (current !== undefined && !Array.isArray(current)) return holds(path, current, 'an array')
        return this.#put(path, this.#changeArray(op, this.#own(current ?? []) as unknown[]))
    }
  }

  #changeArray(op: Op, array: unknown[]): unknown[] {
    if (op[0] !== 'add') this.#members?.delete(array)
    if (op[0] === 'push') {
      const after = op[3] === null ? [] : array.splice(op[3])
      for (const values of [op[2], after]) for (const value of values) array.push(value)
    } else if (op[0] === 'add') this.#addMissing(array, op[2])
    else if (op[0] === 'pull') {
      const unwanted = new Set(op[2].map(keyOf))
      let kept = 0
      for (const item of array) if (!unwanted.has(keyOf(item))) array[kept++] = item
      array.length = kept
    } else if (op[0] === 'pop') {
      const isPopped = (item: unknown): boolean => compareValues(item, op[3]) === 0
      const index = op[2] === 1 ? array.findLastIndex(isPopped) : array.findIndex(isPopped)
      if (index >= 0) array.splice(index, 1)
    } else if (op[0] === 'slice') {
      if (op[2] < 0) array.splice(0, array.length + op[2])
      else array.splice(op[2])
    } else if (op[0] === 'sort') array.sort(byKeys(op[2]))
    return array
  }

  #addMissing(array: unknown[], values: readonly unknown[]): void {
    this.#members ??= new WeakMap()
    const members = this.#members.get(array) ?? new Set(array.map(keyOf))
    this.#members.set(array, members)
    for (const value of values) if (members.size < members.add(keyOf(value)).size) array.push(value)
  }

  #rename(from: Path, to: Path): OpError | undefined {
    const value = valueAt(this.doc, from, false)
    if (value === undefined) return undefined
    const opError = [value, valueAt(this.doc, to, false)].find((found) => found instanceof OpError)
    if (opError) return opError
    if (!fitsAt(value, to)) return new OpError(to, `would be nested more than ${FORMAT.documentDepth} levels deep`)
    this.#put(from, undefined)
    return this.#put(to, value)
  }

  /** `undefined` removes a field, and leaves null in an array. The caller has checked the path with `valueAt`. */
  #put(path: Path, value: unknown): undefined {
    let holder = this.#own(this.doc as Document)
    this.doc = holder as Document
    for (const step of path.slice(0, -1)) {
      const member = Array.isArray(holder) ? holder[indexIn(step)] : fieldOf(holder, step)
      const owned = this.#own((member ?? {}) as Container)
      if (owned !== member) assign(holder, step, owned)
      holder = owned
      this.#members?.delete(holder)
    }
    assign(holder, path[path.length - 1], value)
    return undefined
  }

  #own(container: Container): Container {
    this.#owned ??= new WeakSet()
    if (this.#owned.has(container)) return container
    const owned = Array.isArray(container) ? container.slice() : { ...container }
    this.#owned.add(owned)
    return owned
  }
}

function assign(holder: Container, step: string, value: unknown): void {
  if (Array.isArray(holder)) {
    const index = indexIn(step)
    while (holder.length < index) holder.push(null)
    holder[index] = value ?? null
  } else if (value === undefined) delete holder[step]
  else setOwn<unknown>(holder, step, value)
}

/** The document after these operations. Any that cannot be applied is skipped. */
export function applied(doc: Document | undefined, ops: readonly Op[]): Document | undefined {
  const draft = new Draft(doc)
  for (const op of ops) draft.apply(op)
  return draft.doc
}
