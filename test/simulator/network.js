import { decodeMessage } from '../../dist/sync/messages.js'

const HEARTBEATS = new Set([1, 2])
const LOST = 1006

/** One end of a connection. As with TCP, messages come in order, and none comes after one that was lost. */
class End {
  bufferedBytes = 0
  isOpen = true
  #handler
  #held = []
  /** What has been sent to this end and has yet to arrive. */
  #coming = []

  constructor(network, host) {
    this.network = network
    this.host = host
  }

  listen(handler) {
    this.#handler = handler
    for (const event of this.#held.splice(0)) event(handler)
  }

  send(bytes) {
    if (!this.isOpen || !this.other) return
    this.network.note(this, bytes)
    const copy = Uint8Array.from(bytes)
    this.other.expect(() => this.other.#tell((handler) => handler.message(copy)))
  }

  close(code, reason) {
    if (!this.isOpen) return
    this.other?.expect(() => this.other.end(code, reason))
    this.end(code, reason)
  }

  /** Ends this side alone. */
  end(code = LOST, reason = '') {
    if (!this.isOpen) return
    this.#tell((handler) => queueMicrotask(() => handler.closed(code, reason)))
    this.vanish()
  }

  vanish() {
    this.isOpen = false
    this.network.ends.delete(this)
  }

  expect(arrive) {
    if (this.#coming.push(arrive) === 1) this.network.clock.after(this.network.delay(), () => this.#arrive())
  }

  #arrive() {
    if (!this.isOpen) return
    const { network } = this
    const isBlocked = !network.joins(this.host, this.other.host)
    if (!isBlocked) this.#coming.shift()()
    if (this.#coming.length > 0) network.clock.after(isBlocked ? 700 : network.delay() / 4, () => this.#arrive())
  }

  #tell(event) {
    if (this.#handler) event(this.#handler)
    else this.#held.push(event)
  }
}

/** Hosts that reach each other by `ws://<name>`, with delays, partitions and cuts. */
export class Network {
  ends = new Set()
  /** The hosts on the far side of a partition. */
  apart = new Set()
  slowestMs = 40
  /** When anything but a heartbeat was last sent. */
  lastSpoke = 0
  messages = 0
  #listeners = new Map()

  constructor(clock, random, observe) {
    this.clock = clock
    this.random = random
    this.observe = observe
  }

  delay() {
    return 1 + this.random.below(this.random.chance(0.1) ? this.slowestMs : 10)
  }

  joins(one, other) {
    return this.apart.has(one) === this.apart.has(other)
  }

  note(end, bytes) {
    if (HEARTBEATS.has(bytes[0])) return
    this.lastSpoke = this.clock.now
    this.messages++
    this.observe(end.host, end.other.host, bytes, () => decodeMessage(bytes))
  }

  cutOne() {
    const end = this.random.pick([...this.ends])
    end?.end()
    // Sometimes the other side learns of it only from the silence.
    if (this.random.chance(0.7)) end?.other?.end()
  }

  kill(host, isSilent) {
    this.#listeners.delete(host)
    for (const end of [...this.ends].filter((candidate) => candidate.host === host)) {
      end.vanish()
      if (!isSilent) end.other?.expect(() => end.other.end())
    }
  }

  dial(host, url) {
    const target = new URL(url).hostname
    const near = new End(this, host)
    const accepted = this.joins(host, target) && this.#listeners.get(target)
    this.ends.add(near)
    if (!accepted) {
      this.clock.after(this.delay(), () => near.end())
      return near
    }
    near.other = new End(this, target)
    near.other.other = near
    this.ends.add(near.other)
    near.other.expect(() => accepted(near.other, host))
    return near
  }

  /** `isAlive` turns false when the process that uses the transport is killed. */
  transportFor(host, isAlive) {
    return {
      dial: (url) => (isAlive() ? this.dial(host, url) : new End(this, host)),
      listen: async (_, accepted) => {
        if (isAlive()) this.#listeners.set(host, accepted)
        return { url: `ws://${host}`, close: async () => void this.#listeners.delete(host) }
      },
    }
  }
}
