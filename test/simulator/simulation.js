// What every kind of world has: a clock, a network, machines, a run of random actions, and a healing.
import { createHash } from 'node:crypto'
import { seeded } from '../support/random.js'
import { Clock } from './clock.js'
import { Network } from './network.js'

/** Longer than any back-off, heartbeat limit or wait before wrapping a key. */
const QUIET_MS = 45_000
const HEALING_MS = 600_000

export class Simulation {
  clock = new Clock()
  machines = []
  devices = []
  failure = undefined
  offers = 0
  /** How far all wall clocks have moved on while timers stood still. */
  skippedMs = 0
  #traffic = createHash('sha256')

  constructor(seed, trace) {
    this.random = seeded(seed)
    /** For the kind of pages that a machine has, so that a world without a database runs the same whatever is drawn. */
    this.pageRandom = seeded(seed ^ 0x5a5a5a5a)
    this.trace = trace && ((...words) => trace(this.clock.now.toFixed(1), ...words))
    this.network = new Network(this.clock, this.random, (...message) => this.#observe(...message))
  }

  /** Of all traffic. Call it once, at the end. */
  digest() {
    return this.#traffic.digest('hex')
  }

  fail(error, where = '') {
    this.trace?.('FAILS', where, error.message)
    this.failure ??= error
  }

  /** Lets a call run on in the background. It may fail only with one of these codes. */
  expect(promise, codes) {
    promise.catch((error) => codes.includes(error.code) || this.fail(error))
  }

  /** Lets time pass until a call has ended. */
  async settle(promise) {
    let isDone = false
    const done = () => {
      isDone = true
    }
    promise.then(done, done)
    for (const end = this.clock.now + HEALING_MS; !isDone; await this.clock.runFor(50)) {
      if (this.clock.now > end) throw new Error('A call never ends')
    }
    return promise
  }

  #observe(from, to, bytes, decode) {
    this.#traffic.update(bytes)
    if (bytes[0] === 17 && from !== 'rogue') this.offers++
    this.trace?.(from, '>', to, decode())
  }

  /** Each seed leaves out some kinds of action and favours others, which reaches corners that an even mix misses. */
  async shake(actions, fewestSteps, moreSteps, afterStep) {
    const { random } = this
    const bag = Object.entries(actions).flatMap(([name, [weight]]) =>
      Array(weight * random.pick(name === 'write' ? [1, 2] : [0, 1, 1, 1, 3])).fill(name),
    )
    for (let left = fewestSteps + random.below(moreSteps); left > 0 && !this.failure; left--) {
      const name = random.pick(bag)
      this.trace?.(name)
      await actions[name][1](this)
      afterStep()
      await this.clock.runFor(random.pick([0, 0, 5, 30, 30, 200, random.chance(0.1) ? 35_000 : 900]))
    }
  }

  async heal() {
    const { clock, network } = this
    this.trace?.('heal')
    network.apart.clear()
    network.slowestMs = 40
    network.bytesPerConnection = Infinity
    const deadline = clock.now + HEALING_MS
    do {
      if (this.failure) throw this.failure
      if (clock.now > deadline) throw new Error('Traffic does not stop')
      for (const machine of this.machines) {
        if (!machine.life) network.lastSpoke = clock.now
        machine.start()
      }
      await clock.runFor(QUIET_MS / 3)
    } while (clock.now - Math.max(network.lastSpoke, deadline - HEALING_MS) < QUIET_MS)
  }
}
