import { describe, malformed } from '../../base/errors.js'
import { nearestNumber } from '../../base/nearest-number.js'
import { decodeValue } from '../../codec/value-decoder.js'
import { encodeValue } from '../../codec/value-encoder.js'
import type { Operation } from '../operation.js'
import type { View } from './view.js'

/** A counter's value after a change. */
export interface CounterChange {
  type: 'count'
  value: number
}

/** Every finite number is a whole multiple of 2 to the power of minus this. */
const SCALE = 1074

function toScaled(amount: number): bigint {
  let whole = amount
  let shift = SCALE
  for (; !Number.isInteger(whole); shift--) whole *= 2
  return BigInt(whole) << BigInt(shift)
}

/** The nearest number. */
function fromScaled(scaled: bigint): number {
  const size = scaled < 0n ? -scaled : scaled
  const dropped = Math.max(0, size.toString(16).length * 4 - 64)
  const kept = size >> BigInt(dropped)
  // A set low bit tells the rounding that something was cut off.
  const magnitude = nearestNumber(kept << BigInt(dropped) === size ? kept : kept | 1n) * 2 ** (dropped - SCALE)
  return scaled < 0n ? -magnitude : magnitude
}

/** An exact sum, rounded only when read. A floating-point sum would depend on the order of arrival. */
export class SumView implements View<CounterChange> {
  #scaled = 0n

  get value(): number {
    return fromScaled(this.#scaled)
  }

  apply({ op, value }: Operation, changes: CounterChange[] | undefined): void {
    if (op !== 'COUNTER') throw malformed(`the operation ${describe(op)} is unknown to this type of store`)
    if (typeof value !== 'number' || !Number.isFinite(value)) throw malformed('its amount is not a finite number')
    this.#scaled += toScaled(value)
    if (value !== 0) changes?.push({ type: 'count', value: this.value })
  }

  save(): Uint8Array {
    return encodeValue(this.#scaled)
  }

  restore(bytes: Uint8Array): void {
    this.#scaled = decodeValue(bytes) as bigint
  }

  changesSince(earlier: this): CounterChange[] {
    return earlier.#scaled === this.#scaled ? [] : [{ type: 'count', value: this.value }]
  }
}
