// One seed makes one world of accounts: relays, devices, a workspace and its stores, a run of changes and faults, a
// healing, and the demands on what is left.
import { ok } from 'node:assert'
import { Workspace } from '../../../dist/accounts/index.js'
import { cidToHash } from '../../../dist/codec/cid.js'
import { createPhrase } from '../../../dist/crypto/identity/recovery-phrase.js'
import { decodeManifest } from '../../../dist/log/format/manifest.js'
import { Relay } from '../nodes.js'
import { PEOPLE } from '../people.js'
import { Simulation } from '../simulation.js'
import { ACTIONS, by, createAccount, invite, linkDevice, steal, write } from './actions.js'
import { Device } from './device.js'
import { heldBy, Ledger } from './ledger.js'
import { isRemoval } from './model/format.js'
import { atLeast } from './model/membership.js'
import {
  checkCertificates,
  checkDevicesEnded,
  checkGuests,
  checkRemovalsEnded,
  checkTargets,
  checkWrites,
} from './model/outcomes.js'
import { checkApp, checkConverged, checkVoid, nameOf } from './model/replicas.js'
import { checkSecrecy } from './model/secrecy.js'
import { Rogue } from './rogue.js'
import { SECRET, STORES, someRules } from './stores.js'

export class AccountsWorld extends Simulation {
  relays = []
  ledger = new Ledger(this.clock)
  rogue = new Rogue(this)
  /** The recovery phrases, by account id. */
  phrases = new Map()
  /** The keys of the workspace log that the model has unwrapped, by id. */
  secrets = new Map()
  /** While the world is set up or heals, no partition begins, and links are not raced and do not expire. */
  isCalm = true
  /** Set while an action begins whose link is to have two joiners. */
  mustRace = false
  #mostDevices = this.random.pick([4, 4, 4, 5, 6])

  /** Devices that are to race each other may pass the limit together. */
  hasRoomFor(count) {
    return this.devices.length < this.#mostDevices + (count > 1 ? count : 0)
  }

  /** Resolves once the device has started. */
  async addDevice() {
    const { devices, relays } = this
    const relay = relays[devices.length % relays.length]
    const device = new Device(this, `device${devices.length}`, [relay], PEOPLE[devices.length])
    for (const list of [devices, this.machines]) list.push(device)
    device.start()
    await new Promise((resolve) => this.clock.after(100, resolve))
    return device
  }

  cutOff(machines) {
    if (!this.isCalm) this.network.apart = new Set(machines.map(({ name }) => name))
  }

  stored(name, cid, record) {
    const machine = this.machines.find((candidate) => candidate.name === name)
    try {
      this.ledger.stored(machine, cid, record.entries)
      ok(!Buffer.from(record.bytes).includes(SECRET), 'Plain text is on a disk')
    } catch (error) {
      this.fail(error)
    }
    if (!this.trace) return
    const { manifest, entries } = this.ledger.logs.get(cid)
    const named = record.entries.flatMap(({ hash }) => entries.get(hash) ?? []).map(nameOf)
    this.trace(
      name,
      'stores',
      `${record.start}..${record.end}`,
      'in',
      manifest.name,
      cid.slice(7, 13),
      named.join(', '),
    )
  }

  acknowledge(device, cid, written, calledAt) {
    const log = this.ledger.logs.get(cid)
    this.ledger.writes.push({ log, entry: log.entries.get(cidToHash(written)), device, calledAt })
  }

  /** A call that removes has resolved, so the device must have ended these credentials, unless it has lost the right. */
  expectEnded(device, log, credentials) {
    const held = heldBy(device, log)
    const isOwnAndVoid = (placed) => placed.issuer === device.person.key && isRemoval(placed) && !held.stands(placed)
    const hasLostRight = held.statements.some(isOwnAndVoid) || held.acting(device.person.key).length === 0
    ok(hasLostRight || !credentials.some((credential) => held.isLive(credential)), `${device.name} removed nothing`)
  }

  async run() {
    await this.#setUp()
    await this.shake(ACTIONS, 12, this.random.chance(0.1) ? 40 : 12, () => this.#inspect())
    this.isCalm = true
    await this.heal()
    await this.#openEverything()
    await this.#writeLast()
    await this.heal()
    const counts = await this.#check()
    if (this.failure) throw this.failure
    return { counts: { ...counts, offers: this.offers, messages: this.network.messages }, digest: this.digest() }
  }

  async #setUp() {
    const { random, relays } = this
    for (let left = random.pick([1, 1, 2]); left > 0; left--)
      relays.push(new Relay(this, `relay${relays.length}`, relays.slice(0, 1)))
    this.machines.push(...relays)
    for (const relay of relays) relay.start()
    const founder = await this.settle(this.addDevice())
    await this.settle(createAccount({ world: this, device: founder, life: founder.life }))
    const { account } = founder.life
    const phrase = random.chance(0.15) ? createPhrase({ randomBytes: random.bytes }) : undefined
    const { address } = await this.settle(Workspace.create(account, 'Team', { phrase }))
    const [workspace] = this.ledger.logsOf('workspace')
    Object.assign(this, { address, workspace, ownerPhrase: phrase ?? this.phrases.get(account.id) })
    this.plans = Array.from({ length: random.pick([1, 2, 2]) }, (_, index) => {
      const type = random.pick(['eventlog', 'database'])
      const rules = type === 'database' ? someRules(random) : undefined
      return { name: `store ${index}`, type, rules, isLimited: random.chance(0.3) }
    })
    const first = [by('admin', invite), random.pick([by('admin', invite), by('read', linkDevice)]), by('write', write)]
    for (const action of first) await this.settle(Promise.resolve(action(this)))
    const [, joiner] = this.devices
    ok(heldBy(joiner, workspace).acting(joiner.person.key).length > 0, 'An invite has failed on a sound network')
    if (random.chance(0.8)) steal(this)
    this.isCalm = false
  }

  #inspect() {
    for (const device of this.devices) for (const log of this.ledger.logs.values()) checkVoid(device, log)
  }

  /** Each app opens the stores that its workspace lists, and those that its device holds. */
  async #openEverything() {
    const open = async (device) => {
      const { life, disk } = device
      if (!life.account || !device.replicaOf(this.workspace)) return
      const listed = (await (await device.team()).list()).map(({ address }) => address)
      const opening = this.ledger.logsOf('store').map(async ({ cid, manifest }) => {
        const address = `/plaitdb/${cid}/${manifest.name}`
        if (!disk.logOf(cid).manifest && !listed.includes(address)) return
        // A relay does not fetch a manifest from its mirror for an open by address, and a name may stand for two stores.
        device.follow(life, await life.peer.openStores.open(decodeManifest(manifest.bytes), {}, 'either'))
      })
      await Promise.all(opening)
    }
    const unlessOutside = (error) => ok(error.code === 'NOT_FOUND', error)
    await this.settle(Promise.all(this.devices.map((device) => open(device).catch(unlessOutside))))
  }

  /** Whatever has happened, a member can still write, and does so under a key that has seen every removal. */
  async #writeLast() {
    for (const log of this.ledger.logsOf('store').filter(({ manifest }) => manifest.type === 'eventlog')) {
      const { members } = log.manifest
      const isWriter = ({ kind, role, account }) =>
        kind === 'device' && atLeast(role, 'write') && (members.length === 0 || members.includes(account))
      const mayWrite = (device) =>
        !device.isStolen &&
        device.life.stores.has(log.cid) &&
        [this.workspace, log].every((held) => heldBy(device, held).acting(device.person.key).some(isWriter))
      const device = this.random.pick(this.devices.filter(mayWrite))
      if (!device) continue
      const calledAt = this.clock.now
      const writing = STORES.eventlog.write(device.life.stores.get(log.cid), this.random)
      const cid = await this.settle(writing).catch((error) => ok(!mayWrite(device), error))
      if (cid) this.acknowledge(device, log.cid, cid, calledAt)
    }
  }

  async #check() {
    const { ledger, machines, devices, workspace } = this
    const finals = new Map()
    for (const log of ledger.logs.values()) {
      // What only a closed copy holds can reach nobody.
      const holders = machines.filter((machine) => !machine.replicaOf || machine.replicaOf(log))
      const isHeld = (hash) => holders.some(({ disk }) => disk.entriesOf(log.cid).has(hash))
      finals.set(log, log.viewOf([...log.entries.keys()].filter(isHeld)))
      checkConverged(this, log, finals.get(log))
    }
    for (const log of [workspace, ...ledger.logsOf('account')]) {
      checkTargets(this, log)
      checkCertificates(this, log, finals.get(log))
      checkGuests(this, log, finals.get(log))
    }
    for (const log of [workspace, ...ledger.logsOf('store')]) checkRemovalsEnded(this, log, finals)
    for (const log of ledger.logsOf('account')) checkDevicesEnded(this, log, finals)
    checkWrites(this, finals)
    checkSecrecy(this)
    for (const device of devices.filter(({ life }) => life.account)) await checkApp(this, device, finals)
    const sum = (count) => [...finals.values()].reduce((total, final) => total + count(final), 0)
    return {
      entries: sum(({ entries }) => entries.length),
      void: sum(({ entries, ordered }) => entries.length - ordered.length),
      removals: new Set([...finals.values()].flatMap(({ removals }) => removals.map(({ id }) => id))).size,
      byRogue: sum(({ entries }) => entries.filter((entry) => !ledger.isHonest(entry)).length),
      writes: ledger.writes.length,
    }
  }
}
