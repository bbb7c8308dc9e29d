import { decodeMessage } from '../../dist/sync/link/messages.js'

const HEARTBEATS = new Set([1, 2, 22])
const LOST = 1006

/** One end of a connection. As with TCP, messages come in order, and none comes after one that was lost. */
class End {
  bufferedBytes = 0
  isOpen = true
  #handler
  #held = []
  /** What has been sent to this end and has yet to arrive. */
  #coming = []
  #busyUntil = 0
  #arrivedBytes = 0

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
    this.other.expect(() => this.other.#tell((handler) => handler.message(copy)), copy.length)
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

  /** A message takes the link for as long as its size needs, after those before it, and then has its delay. */
  expect(arrive, bytes = 0) {
    const { network } = this
    this.#busyUntil = Math.max(this.#busyUntil, network.clock.now) + bytes / network.bytesPerMsTo(this.host)
    const coming = { arrive, bytes, dueAt: this.#busyUntil + network.delay() }
    if (this.#coming.push(coming) === 1) this.#awaitNext()
  }

  #awaitNext() {
    const { clock } = this.network
    clock.after(Math.max(0, this.#coming[0].dueAt - clock.now), () => this.#arrive())
  }

  #arrive() {
    if (!this.isOpen) return
    const { network } = this
    if (!network.joins(this.host, this.other.host)) return void network.clock.after(700, () => this.#arrive())
    const { arrive, bytes } = this.#coming.shift()
    this.#arrivedBytes += bytes
    if (this.#arrivedBytes > network.bytesPerConnection) {
      for (const end of [this, this.other]) end.end()
      return
    }
    if (this.#coming.length > 0) this.#awaitNext()
    arrive()
  }

  #tell(event) {
    if (this.#handler) event(this.#handler)
    else this.#held.push(event)
  }
}

/** Hosts that reach each other by `ws://<name>`, with delays, bandwidths, partitions and cuts. */
export class Network {
  ends = new Set()
  /** The hosts on the far side of a partition. */
  apart = new Set()
  slowestMs = 40
  /** The speed of each connection towards a host, if it has a limit. A byte a millisecond is 1 kB/s. */
  bytesPerMs = new Map()
  /** A connection is cut once this much has come to one of its ends. */
  bytesPerConnection = Infinity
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

  bytesPerMsTo(host) {
    return this.bytesPerMs.get(host) ?? Infinity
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
