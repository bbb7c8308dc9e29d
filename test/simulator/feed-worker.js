// A worker that follows a store's change feed on one device. It saves its cursor in one step with its copy of the state, in a
// place of its own, which outlasts the device's crashes, its damage and its restores.
import { deepStrictEqual, notDeepStrictEqual, ok } from 'node:assert'
import { cidToHash } from '../../dist/codec/cid.js'
import { decodeCursor } from '../../dist/stores/changes/cursor-codec.js'
import { cidOf, contentsOf, keysOf } from './model/contents.js'
import { actOf, byOrder } from './model/log.js'
import { TYPES } from './types.js'

const RETRY_MS = 5000

export class FeedWorker {
  #cursor
  #state = new Map()
  /** Whether the device's disk has gone back to a backup since the worker last started over. */
  #wasRestored = false
  /** The entries that the device has stored, by position. */
  #entries = new Map()
  #hasCheckpoints = false

  constructor(world, device, plan) {
    Object.assign(this, { world, device, plan, type: TYPES[plan.type] })
  }

  stored({ start, entries }) {
    for (const [at, entry] of entries.entries()) this.#entries.set(start + at, entry)
    this.#hasCheckpoints ||= entries.some((entry) => entry.stub || actOf(entry)?.op === 'checkpoint')
  }

  restored() {
    this.#wasRestored = true
  }

  /** Runs until the process ends. `after` waits on that process's timers. */
  async follow(store, after) {
    const { world, device } = this
    const { life } = device
    const random = world.feedRandom
    for (;;) {
      try {
        world.feedCounts.resumes += Number(this.#cursor !== undefined)
        for await (const change of store.changes({ since: this.#cursor, live: random.chance(0.6) })) {
          // It may stop before it has saved a change, or after.
          if (device.life !== life || random.chance(0.05)) break
          this.#take(change)
          if (random.chance(0.1)) break
          if (random.chance(0.1)) await after(random.pick([5, 200]))
        }
        await after(random.pick([0, 50, 2000]))
      } catch (error) {
        if (error.code === 'CLOSED' || device.life !== life) return
        this.#recover(error)
        await after(RETRY_MS)
      }
    }
  }

  /** Once the world is quiet, the copy must be this state. */
  check(state, what = "the store's state") {
    const message = `The change feed of ${this.device.name} does not add up to ${what}`
    deepStrictEqual(this.#state, new Map(this.type.rowsOf(state)), message)
  }

  #recover(error) {
    const { disk, name } = this.device
    const mayHaveLost = this.#wasRestored || disk.wasDamaged
    this.world.trace?.(name, 'has an error in its feed', error.message)
    if (
      error.code === 'INVALID_CURSOR' &&
      (mayHaveLost || (this.#hasCheckpoints && /was pruned/.test(error.message)))
    ) {
      this.world.feedCounts.refusals++
      this.#cursor = undefined
      this.#state = new Map()
      this.#wasRestored = false
      return
    }
    if (error.code === 'INCOMPLETE' && this.#hasCheckpoints) return
    // A remnant may be under a newer key than its entry was.
    const lacksKey = error.code === 'ACCESS_DENIED' && this.plan.isPrivate && (mayHaveLost || this.#hasCheckpoints)
    if (!lacksKey && !/the disk is full/.test(error.message)) this.device.unlessOwnDamage(error)
  }

  /** A change that is missed or repeated breaks the chain of `before` and `after`, or the sum at a cursor. */
  #take(change) {
    const { world, device, plan, type } = this
    const { cursor, hash, by, voided } = change
    const [key, before, after] = type.rowChange(change)
    const where = `A change on ${device.name}`
    world.trace?.(device.name, 'is fed', change.type, key, hash.slice(7, 13), voided ? 'voided' : '')
    // A checkpoint changes what the entries of an earlier cursor mean.
    const mayDiffer = this.#hasCheckpoints
    ok(mayDiffer || !change.pruned, `${where} is a restatement, although there is no checkpoint`)
    if (!mayDiffer) deepStrictEqual(before, this.#state.get(key), `${where} does not start from the last one of its id`)
    if (!change.pruned) notDeepStrictEqual(before, after, `${where} changes nothing`)
    const kind = change.after === undefined ? 'delete' : change.before === undefined ? 'insert' : 'update'
    ok(change.type === kind, `${where} has the wrong type`)
    const entry = plan.everStored.get(cidToHash(hash))
    ok(entry && by.device === Buffer.from(entry.writer, 'latin1').toString('hex'), `${where} has the wrong author`)
    if (after === undefined) this.#state.delete(key)
    else this.#state.set(key, after)
    this.#cursor = cursor
    // The world is not quiet while a worker is behind.
    world.network.lastSpoke = world.clock.now
    world.feedCounts.changes++
    world.feedCounts.voided += Number(voided)
    const { shown, openStep } = decodeCursor(cursor)
    if (openStep) return
    const entries = [...this.#entries].flatMap(([at, one]) =>
      shown.some(({ from, to }) => at >= from && at < to) ? one : [],
    )
    ok(
      voided !== entries.some((one) => one.hash === entry.hash),
      `${where} is wrong on whether ${cidOf(entry.hash)} is void`,
    )
    if (mayDiffer || !world.feedRandom.chance(0.2)) return
    const keys = plan.isPrivate ? keysOf(device.person, plan.log, plan.everStored.values()) : undefined
    this.check(contentsOf(plan.type, plan.log, entries.sort(byOrder), keys).state, 'the entries of its cursor')
  }
}
