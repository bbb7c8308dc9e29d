// One seed makes one world: its machines and stores, a run of faults, a healing, and the demands on what is left.
import { createHash } from 'node:crypto'
import { cidToHash } from '../../dist/codec/cid.js'
import { PlaitDB } from '../../dist/index.js'
import { seeded } from '../support/random.js'
import { ACTIONS } from './actions.js'
import { Clock } from './clock.js'
import { Damage } from './disk/damage.js'
import { cidOf } from './model/contents.js'
import { checkPlan } from './model/invariants.js'
import { Network } from './network.js'
import { Device, Relay } from './nodes.js'
import { PEOPLE } from './people.js'
import { Rogue } from './rogue.js'
import { SECRET, TYPES } from './types.js'

/** Longer than any back-off, heartbeat limit or wait before wrapping a key. */
const QUIET_MS = 45_000
const HEALING_MS = 600_000

function describeRecord({ start, end, entries, damageState }) {
  const spans = (ranges) => ranges.map(({ from, to }) => `${from}..${to}`)
  const named = (hashes) => hashes.map((hash) => `${cidOf(hash)}`.slice(7, 13))
  if (!damageState) return `${start}..${end} ${named(entries.map(({ hash }) => hash))}`
  const { quarantined, stranded, missing } = damageState
  return `${start}..${end} quarantined ${spans(quarantined)} stranded ${spans(stranded)} missing ${named(missing)}`
}

export class World {
  clock = new Clock()
  machines = []
  devices = []
  plans = []
  restores = 0
  damageReports = 0
  #failure
  #traffic = createHash('sha256')
  #offers = 0
  #trace

  constructor(seed, damageKinds, trace) {
    this.random = seeded(seed)
    this.damage = new Damage(this, seed, damageKinds)
    this.#trace = trace && ((...words) => trace(this.clock.now.toFixed(1), ...words))
    this.network = new Network(this.clock, this.random, (...message) => this.#observe(...message))
  }

  fail(error, where = '') {
    this.#trace?.('FAILS', where, error.message)
    this.#failure ??= error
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

  stored(machineName, cid, record) {
    this.#trace?.(machineName, 'stores', describeRecord(record))
    const plan = this.plans.find((candidate) => candidate.cid === cid)
    plan.records.push(record)
    for (const entry of record.entries) plan.everStored.set(entry.hash, entry)
    if (plan.isPrivate && Buffer.from(record.bytes).includes(SECRET)) this.fail(new Error('Plain text is on a disk'))
  }

  async run() {
    this.#build()
    await this.#plan()
    for (const machine of this.machines) machine.start()
    await this.clock.runFor(this.random.pick([0, 300, 300]))
    await this.#shake()
    await this.#heal()
    if (this.damage.hasOccurred) await this.#uncoverDamage()
    const tally = { entries: 0, void: 0, gone: 0, stillDamaged: 0 }
    for (const plan of this.plans) {
      const { entries, counting } = await checkPlan(this, plan, { mayHideDamage: false })
      tally.entries += entries.size
      tally.void += entries.size - counting.length
      tally.gone += [...plan.acknowledged].filter((hash) => !entries.has(hash)).length
      tally.stillDamaged += this.devices.filter((device) => device.sessionOf(plan).store.damage).length
    }
    if (this.#failure) throw this.#failure
    const { done, met, hasOccurred } = this.damage
    const counts = { ...tally, offers: this.#offers, messages: this.network.messages, reports: this.damageReports }
    return { counts: { ...counts, damagedSeeds: Number(hasOccurred) }, done, met, digest: this.#traffic.digest('hex') }
  }

  /** Damage that no read has met must be harmless. Once that is checked, it is found, and has to be refilled too. */
  async #uncoverDamage() {
    for (const plan of this.plans) await checkPlan(this, plan, { mayHideDamage: true })
    this.#trace?.('verify')
    this.damage.isCounting = false
    for (const machine of this.machines) if (machine.disk.wasDamaged) await this.settle(machine.verify())
    await this.#heal()
  }

  #observe(from, to, bytes, decode) {
    this.#traffic.update(bytes)
    if (bytes[0] === 17 && from !== 'rogue') this.#offers++
    this.#trace?.(from, '>', to, decode())
  }

  /** Each machine dials an earlier one, so that all are joined once the network heals. Some close a ring. */
  #build() {
    const { random, machines, devices } = this
    const count = 3 + random.below(6)
    const relays = random.below(Math.min(3, Math.floor(count / 2) + 1))
    for (let index = 0; index < count; index++) {
      const isRelay = index < relays
      const peers =
        index === 0 ? [] : [!isRelay && devices.length < relays ? machines[devices.length] : random.pick(machines)]
      if (index > 0 && random.chance(0.3)) peers.push(random.pick(machines))
      const person = devices.length > 0 && random.chance(0.15) ? random.pick(devices).person : PEOPLE[devices.length]
      const machine = new (isRelay ? Relay : Device)(
        this,
        `${isRelay ? 'relay' : 'device'}${index}`,
        [...new Set(peers)],
        person,
      )
      machines.push(machine)
      if (!isRelay) devices.push(machine)
    }
    if (relays === 2 && random.chance(0.3)) machines[0].peers.push(machines[1])
    this.people = [...new Set([...devices.map(({ person }) => person), PEOPLE.at(-1)])]
    this.rogue = new Rogue(this, random.pick(this.people.slice(1)))
  }

  async #plan() {
    const { random, people } = this
    const [founder] = people
    const scribe = await PlaitDB.createInstance({ storage: 'memory', offline: true, identity: founder.identity })
    for (let left = random.chance(0.15) ? 2 : 1; left > 0; left--) {
      const isPrivate = random.chance(0.4)
      const roles = people.map((person) => [
        person,
        person === founder
          ? 'owner'
          : random.pick(['admin', 'admin', 'write', 'write', 'none', random.chance(0.2) ? 'owner' : 'none']),
      ])
      if (!isPrivate && random.chance(0.05)) roles.push([{ id: '*', key: '*' }, 'write'])
      const ids = (role) => roles.filter(([, held]) => held === role).map(([{ id }]) => id)
      const options = {
        private: isPrivate,
        accessController: { owner: ids('owner'), admin: ids('admin'), write: ids('write') },
      }
      const [name, type] = [`store ${left}`, random.pick([...Object.keys(TYPES), 'database'])]
      const address = await scribe.determineAddress(name, type, options)
      const listed = new Map(roles.filter(([, role]) => role !== 'none').map(([{ key }, role]) => [key, role]))
      const notes = {
        records: [],
        everStored: new Map(),
        acknowledged: new Set(),
        forged: new Set(),
        byRogue: new Set(),
      }
      this.plans.push({
        name,
        type,
        options,
        founder,
        isPrivate,
        listed,
        address,
        cid: address.root,
        log: cidToHash(address.root),
        ...notes,
      })
      this.#trace?.(
        name,
        type,
        isPrivate ? 'private' : 'public',
        roles.map(([person, role]) => `${person.name}:${role}`).join(' '),
      )
    }
    await scribe.stop()
  }

  /** Each seed leaves out some kinds of action and favours others, which reaches corners that an even mix misses. */
  async #shake() {
    const { random } = this
    const bag = Object.entries(ACTIONS).flatMap(([name, [weight]]) =>
      Array(weight * random.pick(name === 'write' ? [1, 2] : [0, 1, 1, 1, 3])).fill(name),
    )
    for (let left = 30 + random.below(70); left > 0 && !this.#failure; left--) {
      const name = random.pick(bag)
      this.#trace?.(name)
      await ACTIONS[name][1](this)
      const damaged = this.damage.step()
      if (damaged) this.#trace?.('damage', damaged)
      await this.clock.runFor(random.pick([0, 0, 5, 30, 30, 200, random.chance(0.1) ? 35_000 : 900]))
    }
  }

  async #heal() {
    const { clock, network } = this
    this.#trace?.('heal')
    network.apart.clear()
    network.slowestMs = 40
    network.bytesPerConnection = Infinity
    const deadline = clock.now + HEALING_MS
    do {
      if (this.#failure) throw this.#failure
      if (clock.now > deadline) throw new Error('Traffic does not stop')
      for (const machine of this.machines) {
        if (!machine.life) network.lastSpoke = clock.now
        machine.start()
      }
      await clock.runFor(QUIET_MS / 3)
    } while (clock.now - Math.max(network.lastSpoke, deadline - HEALING_MS) < QUIET_MS)
  }
}
