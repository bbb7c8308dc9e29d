import { malformed } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'
import { ByteReader, toHex } from './bytes.js'
import * as cbor from './cbor.js'
import { checkUtf8, decodeText } from './utf8.js'

const floatBytes = new Uint8Array(8)
const floatView = new DataView(floatBytes.buffer)
const recentKeys: string[] = new Array(256).fill('')
const LATEST_DATE_MS = 8.64e15

/** Reads the CBOR that `writeValue` writes. `check` and `value` accept exactly the same bytes. */
export class ValueReader extends ByteReader {
  /** The major type of the next item. */
  peek(): number {
    if (this.remaining === 0) throw malformed('the data ends too early')
    return this.buffer[this.offset] & 0xe0
  }

  /** Reads the head of an item of the given major type, and returns its argument. */
  head(major: number): number {
    const first = this.byte()
    if ((first & 0xe0) !== major) throw malformed('an item has the wrong type')
    const short = first & 0x1f
    if (short < 24) return short
    if (short > 27) throw malformed('an item has no definite length')
    const argument = this.uint(1 << (short - 24))
    if (argument > Number.MAX_SAFE_INTEGER) throw malformed('an integer is too large')
    return argument
  }

  text(): string {
    return decodeText(this.buffer, this.skip(this.head(cbor.TEXT)), this.offset)
  }

  value(depth = 0): unknown {
    switch (this.peek()) {
      case cbor.TEXT:
        return this.text()
      case cbor.BYTES:
        return new Uint8Array(this.bytes(this.head(cbor.BYTES)))
      case cbor.ARRAY: {
        const count = this.#count(cbor.ARRAY, depth)
        // An array that grows reserves room for 16 more. A large count may be a lie.
        const array: unknown[] = count < 16 ? new Array(count) : []
        for (let index = 0; index < count; index++) array[index] = this.value(depth + 1)
        return array
      }
      case cbor.MAP: {
        const object: Record<string, unknown> = {}
        for (let left = this.#count(cbor.MAP, depth); left > 0; left--) {
          setOwn(object, this.#key(), this.value(depth + 1))
        }
        return object
      }
      default:
        return this.#scalar()
    }
  }

  /** Moves past one value without building it. */
  check(depth = 0): void {
    switch (this.peek()) {
      case cbor.TEXT:
        this.#checkText()
        break
      case cbor.BYTES:
        this.skip(this.head(cbor.BYTES))
        break
      case cbor.ARRAY:
        for (let left = this.#count(cbor.ARRAY, depth); left > 0; left--) this.check(depth + 1)
        break
      case cbor.MAP:
        for (let left = this.#count(cbor.MAP, depth); left > 0; left--) {
          this.#checkText()
          this.check(depth + 1)
        }
        break
      default:
        this.#scalar()
    }
  }

  /** The same few names come again and again, and a string that has named a property before is quicker at it. */
  #key(): string {
    const { buffer } = this
    const length = this.head(cbor.TEXT)
    const start = this.skip(length)
    const slot = (length * 29 + buffer[start] * 7 + buffer[this.offset - 1]) & 0xff
    const known = recentKeys[slot]
    let at = 0
    if (known.length === length) while (at < length && buffer[start + at] === known.charCodeAt(at)) at++
    if (at === length && at > 0) return known
    const key = decodeText(buffer, start, this.offset)
    // Only in ASCII is each character a byte.
    if (key.length === length && length < 64) recentKeys[slot] = key
    return key
  }

  #checkText(): void {
    checkUtf8(this.buffer, this.skip(this.head(cbor.TEXT)), this.offset)
  }

  #count(major: number, depth: number): number {
    if (depth >= FORMAT.valueDepth) throw malformed(`a value is nested more than ${FORMAT.valueDepth} levels deep`)
    return this.head(major)
  }

  #scalar(): unknown {
    if (this.peek() === cbor.TAG) return this.#tagged()
    const first = this.buffer[this.offset]
    if (first < cbor.FALSE || first > cbor.NULL) return this.#number()
    this.offset++
    return first === cbor.NULL ? null : first === cbor.TRUE
  }

  #number(): number {
    if (this.peek() === cbor.UNSIGNED) return this.head(cbor.UNSIGNED)
    if (this.peek() === cbor.NEGATIVE) return -1 - this.head(cbor.NEGATIVE)
    if (this.byte() !== cbor.FLOAT) throw malformed('an item has a type that values do not use')
    floatBytes.set(this.bytes(8))
    return floatView.getFloat64(0)
  }

  #tagged(): Date | bigint {
    const tag = this.head(cbor.TAG)
    if (tag === cbor.DATE_TAG) {
      const ms = cbor.secondsToMs(this.#number())
      if (!(Math.abs(ms) <= LATEST_DATE_MS)) throw malformed('a date is out of range')
      return new Date(ms)
    }
    if (tag !== cbor.BIGINT_TAG && tag !== cbor.NEGATIVE_BIGINT_TAG) throw malformed(`tag ${tag} is unknown`)
    const length = this.head(cbor.BYTES)
    if (length > FORMAT.bigintBytes) throw malformed('a bigint is too large')
    const magnitude = BigInt(`0x0${toHex(this.bytes(length))}`)
    return tag === cbor.BIGINT_TAG ? magnitude : -1n - magnitude
  }
}

/** Sets a property as data, whatever its name: plain assignment to `__proto__` would change the prototype. */
export function setOwn<Value>(object: Record<string, Value>, key: string, value: Value): void {
  if (key in Object.prototype) {
    Object.defineProperty(object, key, { value, enumerable: true, writable: true, configurable: true })
  } else object[key] = value
}

export function decodeValue(bytes: Uint8Array): unknown {
  const reader = new ValueReader(bytes)
  const value = reader.value()
  reader.end()
  return value
}
