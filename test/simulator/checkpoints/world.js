// A world of stores in which admins also erase and compact. After the healing:
// 1. An owner mends what is missing for good, as the error tells it to.
// 2. A new device joins, which never prunes. It must be sent nothing that is erased or pruned.
// 3. All must agree, pruned or not. The machines with a short grace period must have pruned, without a restart.
// 4. Every grace period ends while the machines are down. Then all must have pruned, and still agree.
import { ok } from 'node:assert'
import { cidOf } from '../model/contents.js'
import { Device } from '../nodes.js'
import { TYPES } from '../types.js'
import { World } from '../world.js'
import { CHECKPOINT_ACTIONS, DAY_MS } from './actions.js'
import { Expected } from './expected.js'
import { checkAgreement, checkDisks, checkPruning, expectedOf, outOfReachIn } from './invariants.js'
import { startMarks } from './marks.js'

/** A checkpoint takes nothing from an eventlog or a counter. */
const MOSTLY_PRUNABLE = [
  ...Object.keys(TYPES),
  ...Array(4).fill(['keyvalue', 'docstore', 'feed', 'database', 'database', 'database']).flat(),
]

export class CheckpointsWorld extends World {
  syncRefusals = ['INCOMPLETE']
  pruning = { stubs: 0, cutShort: 0, withheld: 0, audits: 0, renewed: 0, givenUp: 0 }
  #isShaking = true

  constructor(seed, trace) {
    super(seed, [], trace)
    this.random.mark = startMarks()
  }

  stored(machineName, cid, record) {
    super.stored(machineName, cid, record)
    const { firstStored } = this.machines.find(({ name }) => name === machineName)
    for (const { hash } of record.entries)
      if (!firstStored.has(hash)) firstStored.set(hash, this.clock.now + this.skippedMs)
  }

  pruned(machine, cid, stubs) {
    this.trace?.(machine.name, 'prunes', `${stubs.map(({ hash }) => `${cidOf(hash)}`.slice(7, 13))}`)
    if (stubs.length === 0) return
    this.pruning.stubs += stubs.length
    try {
      checkPruning(this, machine, this.#planOf(cid), stubs)
    } catch (error) {
      this.fail(error)
    }
    if (this.#isShaking && this.random.chance(0.15)) this.#cutShort(machine)
  }

  stateOn(device, plan) {
    const expected = Expected.on(device, plan)
    const isSure = !plan.hasGivenUp && expected.missingOn(device).length + expected.renamedLate.size === 0
    return isSure && expected.isReadableOn(device) ? expected.state : undefined
  }

  async run() {
    await this.prepare(MOSTLY_PRUNABLE)
    for (const plan of this.plans) Object.assign(plan, { written: new Map(), keys: new Map() })
    const graces = this.random.shuffle([0, 0, 300, 5000, 15_000, DAY_MS, DAY_MS]).slice(this.random.below(6))
    for (const machine of this.machines) this.#equip(machine, this.random.pick(graces))
    try {
      return await this.#live()
    } finally {
      for (const plan of this.trace ? this.plans : []) {
        const everything = new Expected(plan, plan.everStored.keys())
        for (const hash of everything.newestFirst([...plan.everStored.keys()]).reverse())
          this.trace('entry', everything.describe(hash))
      }
    }
  }

  async #live() {
    const { machines, plans } = this
    await this.begin()
    await this.shake(CHECKPOINT_ACTIONS, 30, 50, () => {
      for (const machine of machines) machine.wasSkewed ||= machine.skewMs !== 0
    })
    this.#isShaking = false
    await this.heal()
    for (const plan of plans) await this.#mend(plan)
    const newcomer = new Device(this, 'newcomer', [this.random.pick(machines)], this.devices[0].person)
    this.newcomer = newcomer
    for (const plan of plans) {
      const expected = expectedOf(this, plan)
      plan.beforeNewcomer = { outOfReach: outOfReachIn(this, expected), pruned: expected.pruned }
    }
    this.#equip(newcomer, Infinity)
    for (const list of [machines, this.devices]) list.push(newcomer)
    await this.heal()
    await this.#check(machines.filter(({ options }) => options.pruneAfterMs !== DAY_MS))
    for (const machine of machines) machine.kill(false)
    this.skippedMs += 3 * 365 * DAY_MS
    await this.heal()
    const tally = await this.#check(machines)
    const models = plans.map((plan) => expectedOf(this, plan))
    const count = (list) => models.flatMap(list).length
    const entries = count((model) => [...model.entries.keys()])
    const checkpoints = (test) => count((model) => model.checkpoints.filter(test))
    return {
      counts: {
        entries,
        void: entries - count((model) => model.counting),
        offers: this.offers,
        messages: this.network.messages,
      },
      pruning: {
        ...this.pruning,
        ...tally,
        erasures: checkpoints(({ isErasure }) => isErasure),
        compactions: checkpoints(({ isErasure }) => !isErasure),
        fallen: checkpoints(({ status }) => status !== 'standing'),
      },
      fed: this.feedCounts,
      digest: this.digest(),
    }
  }

  #planOf(cid) {
    return this.plans.find((plan) => plan.cid === cid)
  }

  #equip(machine, pruneAfterMs) {
    this.trace?.(
      machine.name,
      machine.person?.name ?? '',
      'dials',
      `${machine.peers.map(({ name }) => name)}`,
      'and prunes after',
      pruneAfterMs,
    )
    machine.options = { pruneAfterMs }
    machine.disk.hasPages = this.pageRandom.chance(0.85)
    /** When each entry first came to its disk. */
    machine.firstStored = new Map()
    machine.expectedErrors.push('INCOMPLETE')
    machine.expectedMessages = new RegExp(`${machine.expectedMessages.source}|another program is reading`)
  }

  /** Kills a machine that is pruning, or fills its disk, within its next few calls to storage. */
  #cutShort(machine) {
    const { random, clock } = this
    let left = random.below(8)
    machine.disk.beforeCall = () => {
      if (left-- > 0) return
      machine.disk.beforeCall = undefined
      if (!this.#isShaking) return
      this.pruning.cutShort++
      this.trace?.(machine.name, 'is cut short')
      if (random.chance(0.5)) return machine.fillDisk()
      machine.kill(false)
      clock.after(random.below(500), () => machine.isAway || machine.start())
    }
  }

  async #check(pruned) {
    const tally = { erased: 0, kept: 0 }
    for (const plan of this.plans) {
      const { erased, kept } = checkDisks(this, plan, pruned)
      await checkAgreement(this, plan)
      Object.assign(tally, { erased: tally.erased + erased, kept: tally.kept + kept })
    }
    if (this.failure) throw this.failure
    return tally
  }

  /**
   * A payload is gone if every machine has pruned it for a checkpoint that has fallen since. An owner then renews that. It has to give
   * the payload up only where a disk has gone back to a backup, or where no device that may write has the checkpoint to pass on.
   */
  async #mend(plan) {
    const [owner] = this.devices
    for (let rounds = 0; ; rounds++) {
      const all = expectedOf(this, plan)
      const missing = this.machines.flatMap((machine) => all.missingOn(machine))
      if (missing.length === 0) return
      ok(rounds < 12, 'Payloads stay missing, whatever is renewed')
      const isWhole = (hash) => this.machines.some(({ disk }) => disk.entriesOf(plan.cid).get(hash)?.payload.length > 0)
      const gone = missing.filter((hash) => !isWhole(hash))
      ok(gone.length > 0, `The payload of ${cidOf(missing[0])} is not fetched, although a machine has it`)
      const { store } = owner.sessionOf(plan)
      const { checkpoints } = Expected.on(owner, plan)
      const needed = new Set()
      for (const { hash, status, pruned, reliesOn } of checkpoints.toReversed()) {
        if (status === 'standing' || !(needed.has(hash) || pruned.some((one) => gone.includes(one)))) continue
        for (const one of [hash, ...reliesOn]) needed.add(one)
      }
      const fallen = checkpoints.filter(({ hash, status }) => needed.has(hash) && status !== 'standing')
      this.trace?.('mend', fallen.length, 'checkpoints')
      for (const { hash } of fallen) await this.settle(store.checkpoints.renew(`${cidOf(hash)}`))
      this.pruning.renewed += fallen.length
      if (fallen.length === 0) {
        const writers = this.devices.filter(({ person }) => all.holds(person.key, 'write'))
        const explaining = all.checkpoints.filter(({ pruned }) => pruned.some((one) => gone.includes(one)))
        const isStranded = ({ hash }) => !writers.some(({ disk }) => disk.entriesOf(plan.cid).has(hash))
        const isExcused = this.restores > 0 || (explaining.length > 0 && explaining.every(isStranded))
        ok(isExcused, `The payload of ${cidOf(gone[0])} is gone, and the owner has no checkpoint to renew`)
        this.pruning.givenUp += Number(!plan.hasGivenUp)
        plan.hasGivenUp = true
        await this.settle(store.compact({ giveUpMissing: true }))
      }
      await this.heal()
    }
  }
}
