import { verify } from '../../dist/backup/index.js'
import { PlaitDB } from '../../dist/index.js'
import { createRelay } from '../../dist/relay/index.js'
import { Disk } from './disk/disk.js'
import { OUTSIDER } from './people.js'
import { TYPES } from './types.js'

const EPOCH = Date.UTC(2030, 0, 1)

/** A machine. Its process can be killed at any moment, and started again on the same disk. */
export class Machine {
  /** The codes of the `error` events that its peer may emit. */
  expectedErrors = ['CLOCK_SKEW', 'ACCESS_DENIED']
  /** What the messages of other such events may say. */
  expectedMessages = /the disk is full|\(STORAGE_FAILED\)|"rogue"/
  /** Further options of its peer or relay. */
  options = {}
  skewMs = 0
  /** Stands for the running process. */
  life = undefined
  backup = undefined

  constructor(world, name, peers) {
    this.world = world
    this.name = name
    this.peers = peers
    this.disk = new Disk(world, {
      stored: (cid, record) => world.stored(name, cid, record),
      pruned: (cid, stubs) => world.pruned(this, cid, stubs),
      met: (part) => world.damage.noteMet(part),
      quarantined: () => this.life && Object.assign(this.life, { hasQuarantined: true }),
    })
  }

  start() {
    if (this.life) return
    const { network } = this.world
    const life = {}
    const isAlive = () => this.life === life
    this.life = life
    const runtime = this.#runtime(isAlive)
    const peers = this.peers.map(({ name }) => `ws://${name}`)
    const transport = network.transportFor(this.name, isAlive)
    const options = { ...this.options, runtime, transport, peers, storage: this.disk.mount(isAlive) }
    this.world.expect(this.boot(life, options), ['CLOSED'])
  }

  #runtime(isAlive) {
    const { clock, random } = this.world
    return {
      now: () => EPOCH + Math.floor(clock.now) + this.world.skippedMs + this.skewMs,
      elapsed: () => clock.now,
      setTimer: (delay, callback) => clock.after(delay, () => isAlive() && callback()),
      randomBytes: random.bytes,
    }
  }

  /** Does what an operator would: stops the process, and has `verify` find the damage that no read has met. */
  async verify() {
    await this.stop()
    const always = () => true
    const options = { ...this.options, runtime: this.#runtime(always), storage: this.disk.mount(always), offline: true }
    const peer = await PlaitDB.createInstance({ ...options, identity: (this.person ?? OUTSIDER).identity })
    this.watch(peer.events)
    await verify(peer, { repair: true, rewrite: false })
    await peer.stop()
  }

  /** As `World.expect`, but the call may also fail with `DAMAGED` once this machine's disk has been damaged. */
  expect(promise, codes) {
    this.world.expect(
      promise.catch((error) => this.unlessOwnDamage(error)),
      codes,
    )
  }

  unlessOwnDamage(error) {
    if (!this.#isOwnDamage(error)) throw error
  }

  #isOwnDamage({ code }) {
    return code === 'DAMAGED' && this.disk.wasDamaged
  }

  fillDisk() {
    const { clock, random } = this.world
    this.disk.isFull = true
    clock.after(random.below(1500), () => {
      this.disk.isFull = false
    })
  }

  kill(isSilent) {
    this.life = undefined
    this.world.network.kill(this.name, isSilent)
  }

  async stop() {
    const { life } = this
    if (!life?.close) return
    life.isStopping = true
    await life.close()
    if (this.life === life) this.kill(false)
  }

  /** An honest peer is never refused, and the only faults to show are those of its disk, a wrong clock and no access. */
  watch(events) {
    const { life } = this
    events.on('error', (error) => {
      if (this.#isOwnDamage(error)) {
        this.world.damageReports++
        if (life) life.hasReportedDamage = true
      } else if (!this.expectedMessages.test(error.message) && !this.expectedErrors.includes(error.code))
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
  /** By plan. */
  feedWorkers = new Map()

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
    const own = type.options?.(this.world.pageRandom)
    const opening = isFounder
      ? peer.open(plan.name, { ...plan.options, ...own, type: plan.type, create: true })
      : peer.open(plan.address, { ...own, timeout: Infinity })
    const after = (delay) => new Promise((resolve) => runtime.setTimer(delay, resolve))
    const succeeds = (promise) =>
      promise.then(
        () => true,
        (error) => (error.code === 'STORAGE_FAILED' ? after(500).then(() => false) : Promise.reject(error)),
      )
    if (!(await succeeds(opening))) return this.#open(life, plan, runtime)
    const session = this.#follow(plan, await opening)
    // An app may listen for a while before it reads anything.
    if (type.open) await after(this.world.random.pick([0, 500]))
    while (type.open && !(await succeeds(type.open(session.store))));
    while (type.open && this.disk.pages.reads > 0) await after(1)
    session.mirror ??= type.read(session.store)
    life.sessions.set(plan, session)
    if (this.life === life) await this.feedWorkers.get(plan)?.follow(session.store, after)
  }

  /**
   * Keeps a copy of the state by change events alone. It starts from the model, so that the store is not read. Only for
   * a store that opens damaged, or of which the model cannot tell, does it start from the first read.
   */
  #follow(plan, store) {
    const { mirror } = TYPES[plan.type]
    const state = this.world.stateOn(this, plan)
    const session = { store, mirror: store.damage ? undefined : state, written: [], told: new Set() }
    store.events.on('change', (_, changes) => {
      try {
        if (session.mirror !== undefined) session.mirror = changes.reduce(mirror, session.mirror)
      } catch (error) {
        this.world.fail(error, this.name)
      }
    })
    store.events.on('voided', (_, entries) => {
      for (const { hash } of entries) session.told.add(hash)
    })
    store.events.on('rejected', (_, error, peerId) => this.rejected(error, peerId))
    store.events.on('error', ({ code }) => {
      const isMember = store.access.get('read').has(this.person.id)
      if (code === 'ACCESS_DENIED' && isMember) this.world.fail(new Error(`${this.name} was told that it is no member`))
    })
    return session
  }
}
