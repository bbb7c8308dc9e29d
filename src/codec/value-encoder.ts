import { describe, PlaitError } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'
import { ByteWriter, hexToBinary, NO_BINARY } from './bytes.js'
import * as cbor from './cbor.js'
import { encodeText, isWellFormed } from './utf8.js'
import { VisitLimit } from './visit-limit.js'

const floatBytes = new Uint8Array(8)
const floatView = new DataView(floatBytes.buffer)
const tagOf = (value: object): string => Object.prototype.toString.call(value)

/** Thrown at the value that cannot be stored, and given its path on the way out. */
class UnstorableValue {
  readonly path: (string | number)[] = []
  readonly holders: object[] = []
  readonly reason: string

  constructor(reason: string) {
    this.reason = reason
  }
}

/** Whether `value` is an object literal or has no prototype, in this realm or another. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false
  const prototype = Object.getPrototypeOf(value)
  if (prototype === Object.prototype || prototype === null) return true
  return Object.getPrototypeOf(prototype) === null && prototype.constructor?.name === 'Object'
}

/** Subclasses are refused like any other class, since they would come back as their base. */
function isExactly(value: object, name: string): boolean {
  return Object.getPrototypeOf(value)?.constructor?.name === name
}

class Encoder {
  readonly #writer: ByteWriter
  readonly #sortKeys: boolean
  readonly #visits = new VisitLimit()

  constructor(writer: ByteWriter, sortKeys: boolean) {
    this.#writer = writer
    this.#sortKeys = sortKeys
  }

  value(value: unknown, depth: number): void {
    if (typeof value === 'string') this.#text(value)
    else if (typeof value === 'number') this.#number(value)
    else if (typeof value === 'boolean') this.#writer.byte(value ? cbor.TRUE : cbor.FALSE)
    else if (typeof value === 'bigint') this.#bigint(value)
    else if (value === null) this.#writer.byte(cbor.NULL)
    else if (value === undefined) throw new UnstorableValue('is undefined; use null')
    else if (typeof value === 'object') this.#object(value, depth)
    else throw new UnstorableValue(`is ${describe(value)}`)
    this.#checkRoom(0)
  }

  #checkRoom(bytes: number): void {
    if (this.#writer.length + bytes <= FORMAT.operationBytes) return
    throw new PlaitError(
      'TOO_LARGE',
      `One write can hold at most ${FORMAT.operationBytes} bytes; split it into several`,
    )
  }

  #object(value: object, depth: number): void {
    if (isPlainObject(value)) this.#map(value, depth)
    else if (Array.isArray(value) && isExactly(value, 'Array')) this.#array(value, depth)
    else if (tagOf(value) === '[object Date]' && isExactly(value, 'Date')) this.#date(value as Date)
    else if (ArrayBuffer.isView(value) && (isExactly(value, 'Uint8Array') || isExactly(value, 'Buffer'))) {
      this.#block(cbor.BYTES, value as Uint8Array)
    } else throw new UnstorableValue(`is ${describe(value)}, which would not come back the same; use plain data`)
  }

  #block(major: number, bytes: Uint8Array): void {
    this.#checkRoom(bytes.length)
    cbor.writeHead(this.#writer, major, bytes.length).bytes(bytes)
  }

  #text(text: string): void {
    this.#checkRoom(text.length)
    const writer = this.#writer
    const start = writer.length
    cbor.writeHead(writer, cbor.TEXT, text.length).reserve(text.length)
    const { buffer, length } = writer
    let index = 0
    for (; index < text.length && text.charCodeAt(index) < 0x80; index++)
      buffer[length + index] = text.charCodeAt(index)
    if (index === text.length) {
      writer.length += index
      return
    }
    if (!isWellFormed(text)) throw new UnstorableValue('holds a lone surrogate, which UTF-8 cannot carry')
    writer.length = start
    this.#block(cbor.TEXT, encodeText(text))
  }

  #number(value: number): void {
    if (!Number.isSafeInteger(value) || Object.is(value, -0)) {
      floatView.setFloat64(0, value)
      // NaN has many bit patterns, and a manifest's bytes must not depend on which one came.
      if (Number.isNaN(value)) floatBytes.set([0x7f, 0xf8, 0, 0, 0, 0, 0, 0])
      this.#writer.byte(cbor.FLOAT).bytes(floatBytes)
    } else if (value >= 0) cbor.writeHead(this.#writer, cbor.UNSIGNED, value)
    else cbor.writeHead(this.#writer, cbor.NEGATIVE, -1 - value)
  }

  #bigint(value: bigint): void {
    const hex = (value < 0n ? -1n - value : value).toString(16)
    if (hex.length > FORMAT.bigintBytes * 2)
      throw new UnstorableValue(`is a bigint of more than ${FORMAT.bigintBytes} bytes`)
    const magnitude = hex === '0' ? NO_BINARY : hexToBinary(hex.length % 2 ? `0${hex}` : hex)
    cbor.writeHead(this.#writer, cbor.TAG, value < 0n ? cbor.NEGATIVE_BIGINT_TAG : cbor.BIGINT_TAG)
    cbor.writeHead(this.#writer, cbor.BYTES, magnitude.length).binary(magnitude)
  }

  #date(date: Date): void {
    if (Number.isNaN(date.getTime())) throw new UnstorableValue('is an invalid Date')
    cbor.writeHead(this.#writer, cbor.TAG, cbor.DATE_TAG)
    this.#number(date.getTime() / 1000)
  }

  #array(array: unknown[], depth: number): void {
    checkDepth(depth)
    const { length } = array
    this.#visits.visit(array, length)
    cbor.writeHead(this.#writer, cbor.ARRAY, length)
    for (let index = 0; index < length; index++) this.#member(array, index, array[index], depth)
    if (Object.keys(array).length !== length) throw new UnstorableValue('is an array with properties besides its items')
  }

  #map(object: Record<string, unknown>, depth: number): void {
    checkDepth(depth)
    for (const symbol of Object.getOwnPropertySymbols(object)) {
      if (Object.prototype.propertyIsEnumerable.call(object, symbol)) throw new UnstorableValue('has a symbol as a key')
    }
    const keys = Object.keys(object)
    this.#visits.visit(object, keys.length)
    if (this.#sortKeys) keys.sort()
    // Each property is read once, since a getter may answer differently the second time.
    const values = keys.map((key) => object[key])
    let count = 0
    for (const value of values) if (value !== undefined) count++
    cbor.writeHead(this.#writer, cbor.MAP, count)
    for (let index = 0; index < keys.length; index++) {
      if (values[index] !== undefined) this.#member(object, keys[index], values[index], depth)
    }
  }

  #member(holder: object, key: string | number, value: unknown, depth: number): void {
    try {
      if (typeof key === 'string') this.#text(key)
      this.value(value, depth + 1)
    } catch (error) {
      if (error instanceof UnstorableValue) {
        error.path.unshift(key)
        error.holders.unshift(holder)
      }
      throw error
    }
  }
}

function checkDepth(depth: number): void {
  if (depth >= FORMAT.valueDepth) throw new UnstorableValue(`is nested more than ${FORMAT.valueDepth} levels deep`)
}

function explain(unstorable: UnstorableValue, name: string): PlaitError {
  // A cycle shows as runaway nesting, which spares ordinary values the cost of tracking it.
  const repeat = unstorable.holders.findIndex((holder, index) => unstorable.holders.indexOf(holder) < index)
  const steps = (repeat < 0 ? unstorable.path : unstorable.path.slice(0, repeat)).map((step) =>
    typeof step === 'string' && /^[A-Za-z_$][\w$]{0,63}$/.test(step) ? `.${step}` : `[${describe(step)}]`,
  )
  const reason = repeat < 0 ? unstorable.reason : 'refers back to an object that holds it (a cycle)'
  return new PlaitError('INVALID_VALUE', `Cannot store this: ${name}${steps.join('')} ${reason}`)
}

/** Appends `value` as CBOR, or throws with the path, starting at `name`, of the part that would not come back. */
export function writeValue(writer: ByteWriter, value: unknown, name: string, sortKeys = false): void {
  try {
    new Encoder(writer, sortKeys).value(value, 0)
  } catch (error) {
    if (error instanceof UnstorableValue) throw explain(error, name)
    if (error instanceof PlaitError) throw error
    throw new PlaitError('INVALID_VALUE', `Cannot store this: reading ${name} threw an error`, { cause: error })
  }
}

export function encodeValue(value: unknown, name = 'value', sortKeys = false): Uint8Array {
  const writer = new ByteWriter()
  writeValue(writer, value, name, sortKeys)
  return writer.view()
}
