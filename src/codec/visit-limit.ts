import { PlaitError } from '../base/errors.js'

/**
 * Stops a walk through a value whose parts are shared so often that it would never end, such as `x = [x, x]` forty times
 * over. A walk may visit about a million objects, and 512 times what it has seen to be distinct. Small objects are remembered
 * only while half of that is used up, so ordinary values pay for a count alone.
 */
export class VisitLimit {
  #spent = 0
  #allowed = 2 ** 25
  #seen: Set<object> | undefined

  visit(holder: object, members: number): void {
    const cost = members + 32
    this.#spent += cost
    if (this.#spent * 2 < this.#allowed && cost < 1024) return
    this.#seen ??= new Set()
    if (this.#seen.size < this.#seen.add(holder).size) this.#allowed += 512 * cost
    else if (this.#spent > this.#allowed)
      throw new PlaitError('TOO_LARGE', 'A value holds the same objects too many times')
  }
}
