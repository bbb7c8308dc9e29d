// One seed makes one world: its machines and stores, a run of faults, a healing, and the demands on what is left.
import { cidToHash } from '../../dist/codec/cid.js'
import { PlaitDB } from '../../dist/index.js'
import { seeded } from '../support/random.js'
import { ACTIONS } from './actions.js'
import { Damage } from './disk/damage.js'
import { FeedWorker } from './feed-worker.js'
import { cidOf, contentsOf, keysOf } from './model/contents.js'
import { checkPlan } from './model/invariants.js'
import { Model } from './model/log.js'
import { Device, Relay } from './nodes.js'
import { PEOPLE } from './people.js'
import { Rogue } from './rogue.js'
import { Simulation } from './simulation.js'
import { SECRET, TYPES } from './types.js'

function describeRecord({ start, end, entries, damageState }) {
  const spans = (ranges) => ranges.map(({ from, to }) => `${from}..${to}`)
  const named = (hashes) => hashes.map((hash) => `${cidOf(hash)}`.slice(7, 13))
  const marked = ({ hash, kind, stub }) => `${named([hash])}${kind === 1 ? '!' : stub ? '-' : ''}`
  if (!damageState) return `${start}..${end} ${entries.map(marked)}`
  const { quarantined, stranded, missing } = damageState
  return `${start}..${end} quarantined ${spans(quarantined)} stranded ${spans(stranded)} missing ${named(missing)}`
}

export class World extends Simulation {
  plans = []
  restores = 0
  /** Further codes with which `synced()` may reject before the healing. */
  syncRefusals = []
  damageReports = 0
  feedCounts = { changes: 0, voided: 0, resumes: 0, refusals: 0 }

  constructor(seed, damageKinds, trace) {
    super(seed, trace)
    this.damage = new Damage(this, seed, damageKinds)
    this.feedRandom = seeded(seed ^ 0x3c3c3c3c)
  }

  stored(machineName, cid, record) {
    this.trace?.(machineName, 'stores', describeRecord(record))
    const plan = this.plans.find((candidate) => candidate.cid === cid)
    plan.records.push(record)
    this.devices
      .find(({ name }) => name === machineName)
      ?.feedWorkers.get(plan)
      ?.stored(record)
    for (const entry of record.entries) if (!entry.stub) plan.everStored.set(entry.hash, entry)
    if (plan.isPrivate && Buffer.from(record.bytes).includes(SECRET)) this.fail(new Error('Plain text is on a disk'))
  }

  /** What a device must show of what its disk holds. */
  stateOn({ disk, person }, plan) {
    const held = [...disk.entriesOf(plan.cid).values()]
    const keys = plan.isPrivate ? keysOf(person, plan.log, held) : undefined
    return contentsOf(plan.type, plan.log, new Model(plan, held).ordered, keys).state
  }

  /** Makes the machines, and plans stores of some of these types. */
  async prepare(types) {
    this.#build()
    await this.#plan(types)
    this.#addFeedWorkers()
  }

  async begin() {
    for (const machine of this.machines) machine.start()
    await this.clock.runFor(this.random.pick([0, 300, 300]))
  }

  async run() {
    await this.prepare([...Object.keys(TYPES), 'database'])
    await this.begin()
    await this.shake(ACTIONS, 30, 70, () => {
      const damaged = this.damage.step()
      if (damaged) this.trace?.('damage', damaged)
    })
    await this.heal()
    if (this.damage.hasOccurred) await this.#uncoverDamage()
    const tally = { entries: 0, void: 0, gone: 0, stillDamaged: 0 }
    for (const plan of this.plans) {
      const { entries, counting } = await checkPlan(this, plan, { mayHideDamage: false })
      tally.entries += entries.size
      tally.void += entries.size - counting.length
      tally.gone += [...plan.acknowledged].filter((hash) => !entries.has(hash)).length
      tally.stillDamaged += this.devices.filter((device) => device.sessionOf(plan).store.damage).length
    }
    if (this.failure) throw this.failure
    const { done, met, hasOccurred } = this.damage
    const counts = { ...tally, offers: this.offers, messages: this.network.messages, reports: this.damageReports }
    return {
      counts: { ...counts, damagedSeeds: Number(hasOccurred) },
      done,
      met,
      fed: this.feedCounts,
      digest: this.digest(),
    }
  }

  /** Damage that no read has met must be harmless. Once that is checked, it is found, and has to be refilled too. */
  async #uncoverDamage() {
    for (const plan of this.plans) await checkPlan(this, plan, { mayHideDamage: true })
    this.trace?.('verify')
    this.damage.isCounting = false
    for (const machine of this.machines) if (machine.disk.wasDamaged) await this.settle(machine.verify())
    await this.heal()
  }

  /** A feed reads the log, and so finds damage. Half of the worlds have none, so that damage also goes unseen. */
  #addFeedWorkers() {
    if (this.feedRandom.chance(0.5)) return
    for (const device of this.devices)
      for (const plan of this.plans) device.feedWorkers.set(plan, new FeedWorker(this, device, plan))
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

  async #plan(types) {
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
      const [name, type] = [`store ${left}`, random.pick(types)]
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
      this.trace?.(
        name,
        type,
        isPrivate ? 'private' : 'public',
        roles.map(([person, role]) => `${person.name}:${role}`).join(' '),
      )
    }
    await scribe.stop()
  }
}
