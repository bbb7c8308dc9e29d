// Bounds the time and memory of a pipeline, or of `$expr` on one document.
//
// Expressions share values and never change them, so `[x, x]` forty times over takes no memory, yet could never be compared
// or copied out. Sizes therefore count a value each time it occurs, and every value that is built is measured at once.
// Large ones are remembered, so measuring a new value costs little more than building it did.
import { PlaitError } from '../../../base/errors.js'
import { QUERY_LIMITS } from '../query-limits.js'

export const SLOT_BYTES = 8
const OBJECT_BYTES = 48
const REMEMBERED_BYTES = 2048
const BYTES_PER_STEP = 16

const inMiB = (bytes: number): string => `${Math.round(bytes / 2 ** 20)} MiB`

export class Budget {
  #steps = 0
  #sizes: WeakMap<object, number> | undefined
  /** The input is measured only once a fixed limit is passed, which few queries do. */
  #unmeasured: unknown[] = []
  #inputBytes = 0

  /** Starts anew. */
  reset(input: unknown): void {
    this.#steps = this.#inputBytes = 0
    this.#sizes = undefined
    this.#unmeasured = [input]
  }

  addInput(input: unknown): void {
    this.#unmeasured.push(input)
  }

  sizeOf(value: unknown): number {
    if (typeof value === 'string') return SLOT_BYTES + value.length
    if (typeof value !== 'object' || value === null) return SLOT_BYTES
    if (value instanceof Date) return OBJECT_BYTES
    if (value instanceof Uint8Array) return OBJECT_BYTES + value.length
    const known = this.#sizes?.get(value)
    if (known !== undefined) return known
    let size = OBJECT_BYTES
    if (Array.isArray(value)) for (const item of value) size += this.sizeOf(item)
    else for (const name of Object.keys(value)) size += name.length + this.sizeOf(value[name as never])
    if (size < REMEMBERED_BYTES) return size
    this.#sizes ??= new WeakMap()
    this.#sizes.set(value, size)
    return size
  }

  spend(steps: number): void {
    this.#steps += steps
    if (this.#steps <= QUERY_LIMITS.steps + this.#inputBytes * QUERY_LIMITS.stepsPerInputByte) return
    const limit = QUERY_LIMITS.steps + this.#measured() * QUERY_LIMITS.stepsPerInputByte
    if (this.#steps <= limit) return
    const hint = 'Look for a loop or a join within another'
    throw new PlaitError('TOO_LARGE', `The query takes more than the ${limit} steps that its input allows. ${hint}`)
  }

  /** Pays for going through a value. */
  read<Value>(value: Value): Value {
    this.spend(this.sizeOf(value) / BYTES_PER_STEP)
    return value
  }

  /** Refuses a value of this size. `name` is what builds it. */
  checkValue(name: string, bytes: number): void {
    if (bytes > QUERY_LIMITS.valueBytes) this.#check(`${name} would build a value of`, bytes, QUERY_LIMITS.valueBytes)
  }

  admit<Value>(name: string, value: Value): Value {
    this.checkValue(name, this.sizeOf(value))
    return value
  }

  /** Gives a function to call with each value that a stage keeps. */
  holder(name: string): <Value>(value: Value) => Value {
    let bytes = 0
    return (value) => {
      const size = this.sizeOf(value)
      bytes += size
      this.spend(size / BYTES_PER_STEP)
      if (bytes > QUERY_LIMITS.stageBytes) this.#check(`${name} would hold`, bytes, QUERY_LIMITS.stageBytes)
      return value
    }
  }

  #check(subject: string, bytes: number, base: number): void {
    const limit = base + this.#measured() * QUERY_LIMITS.bytesPerInputByte
    if (bytes > limit) throw new PlaitError('TOO_LARGE', `${subject} more than ${inMiB(limit)}`)
  }

  #measured(): number {
    while (this.#unmeasured.length > 0) this.#inputBytes += this.sizeOf(this.#unmeasured.pop())
    return this.#inputBytes
  }
}
