import { PlaitDB } from '../../dist/index.js'
import { createRelay } from '../../dist/relay/index.js'
import { Disk } from './disk.js'
import { OUTSIDER } from './people.js'
import { TYPES } from './types.js'

const EPOCH = Date.UTC(2030, 0, 1)

/** A machine. Its process can be killed at any moment, and started again on the same disk. */
class Machine {
  skewMs = 0
  /** Stands for the running process. */
  life = undefined
  backup = undefined

  constructor(world, name, peers) {
    this.world = world
    this.name = name
    this.peers = peers
    this.disk = new Disk(world.clock, world.random, (cid, record) => world.stored(cid, record))
  }

  start() {
    if (this.life) return
    const { clock, random, network } = this.world
    const life = {}
    const isAlive = () => this.life === life
    this.life = life
    const runtime = {
      now: () => EPOCH + Math.floor(clock.now) + this.skewMs,
      elapsed: () => clock.now,
      setTimer: (delay, callback) => clock.after(delay, () => isAlive() && callback()),
      randomBytes: random.bytes,
    }
    const peers = this.peers.map(({ name }) => `ws://${name}`)
    const transport = network.transportFor(this.name, isAlive)
    this.world.expect(this.boot(life, { runtime, transport, peers, storage: this.disk.mount(isAlive) }), ['CLOSED'])
  }

  kill(isSilent) {
    this.life = undefined
    this.world.network.kill(this.name, isSilent)
  }

  async stop() {
    const { life } = this
    if (!life?.close) return
    await life.close()
    if (this.life === life) this.kill(false)
  }

  /** An honest peer is never refused, and the only fault that may show is a full disk. */
  watch(events) {
    events.on('error', (error) => {
      if (!/the disk is full|\(STORAGE_FAILED\)|"rogue"/.test(error.message) && error.code !== 'CLOCK_SKEW')
        this.world.fail(error, this.name)
    })
  }

  rejected(error, peerId) {
    if (peerId !== 'rogue')
      this.world.fail(new Error(`${this.name} rejected an honest entry from ${peerId}: ${error.message}`))
  }
}

export class Relay extends Machine {
  async boot(life, options) {
    const relay = await createRelay({ ...options, identity: OUTSIDER.identity, idleMs: 2000 })
    life.close = () => relay.close()
    this.watch(relay.events)
    relay.events.on('rejected', (_, error, peerId) => this.rejected(error, peerId))
  }
}

export class Device extends Machine {
  constructor(world, name, peers, person) {
    super(world, name, peers)
    this.person = person
  }

  /** The open store of a plan, with what its events have said in this life. */
  sessionOf(plan) {
    return this.life?.sessions?.get(plan)
  }

  async boot(life, options) {
    const peer = await PlaitDB.createInstance({ ...options, identity: this.person.identity, peerId: this.name })
    await peer.listen()
    Object.assign(life, { peer, sessions: new Map(), close: () => peer.stop() })
    this.watch(peer.events)
    await Promise.all(this.world.plans.map((plan) => this.#open(life, plan, options.runtime)))
  }

  async #open(life, plan, runtime) {
    const { peer } = life
    const isFounder = this.person === plan.founder
    const type = TYPES[plan.type]
    const opening = isFounder
      ? peer.open(plan.name, { ...plan.options, type: plan.type, create: true })
      : peer.open(plan.address, { timeout: Infinity })
    const store = await opening
      .then(async (opened) => (await type.open?.(opened)) ?? opened)
      .catch((error) => (error.code === 'STORAGE_FAILED' ? undefined : Promise.reject(error)))
    if (!store) return new Promise((resolve) => runtime.setTimer(500, () => resolve(this.#open(life, plan, runtime))))
    const session = { store, mirror: type.read(store), written: [], told: new Set() }
    life.sessions.set(plan, session)
    store.events.on('change', (_, changes) => {
      session.mirror = changes.reduce(type.mirror, session.mirror)
    })
    store.events.on('voided', (_, entries) => {
      for (const { hash } of entries) session.told.add(hash)
    })
    store.events.on('rejected', (_, error, peerId) => this.rejected(error, peerId))
  }
}
