// What can happen in a world of checkpoints, besides all that can in a world of stores.
import { deepStrictEqual, ok } from 'node:assert'
import { cidToHash } from '../../../dist/codec/cid.js'
import { encodePack } from '../../../dist/log/format/pack.js'
import { asStub } from '../../../dist/log/format/stubs.js'
import { ACTIONS, acknowledge, onMachine, onStore, REFUSALS, write } from '../actions.js'
import { NAMES } from '../collections.js'
import { cidOf } from '../model/contents.js'
import { actOf } from '../model/log.js'
import { deliver } from '../rogue.js'
import { SECRET, someKey } from '../types.js'
import { Expected } from './expected.js'
import { checkState } from './invariants.js'

export const DAY_MS = 24 * 3600 * 1000
const AUDIT_MS = 30_000
const ENDINGS = [...REFUSALS, 'ABORTED', 'INCOMPLETE']

const some = (random, make) => [...new Set(Array.from({ length: random.pick([1, 1, 2]) }, make))]

function erasing({ random, plan, store, device }) {
  if (plan.type === 'database') {
    const [name, ids] = [random.pick(NAMES.concat(NAMES[0])), some(random, () => `${SECRET}-id-${random.below(3)}`)]
    return [store.collection(name).erase(ids), ids.map((id) => JSON.stringify([name, id]))]
  }
  const held = [...device.disk.entriesOf(plan.cid).keys()]
  const ids = some(random, () => (plan.type === 'feed' ? `${cidOf(random.pick(held) ?? plan.log)}` : someKey(random)))
  return [store.erase(ids), ids]
}

function erase(context) {
  const { plan, device } = context
  if (['eventlog', 'counter'].includes(plan.type)) return
  const [erased, ids] = erasing(context)
  const check = ({ hash }) => {
    const expected = new Expected(plan, plan.everStored.keys())
    const { extra } = expected.checkpoints.find((checkpoint) => checkpoint.hash === cidToHash(hash))
    deepStrictEqual(expected.writtenIn(extra).value, ids, `An erasure by ${device.name} names other ids`)
    return hash
  }
  acknowledge(context, erased.then(check), ENDINGS)
}

function compact(context) {
  const { random, plan, store, device } = context
  const time = random.pick([...device.disk.entriesOf(plan.cid).values()])?.time
  const compacted = store.compact(time && random.chance(0.5) ? { before: new Date(time) } : undefined)
  acknowledge(
    context,
    compacted.then(({ hash }) => hash ?? undefined),
    ENDINGS,
  )
}

const checkpoint = (context) => context.random.pick([erase, compact])(context)

const rule = (call) => (context) => {
  const { random, store, device, plan } = context
  const { hash } = random.pick(Expected.on(device, plan).checkpoints.slice(-3)) ?? {}
  if (hash) device.expect(store.checkpoints[call](`${cidOf(hash)}`, { force: true }), ENDINGS)
}

/** Cuts another admin's device off, and gives what it acts with. */
function rivalOf(context) {
  const { world, random, plan, device } = context
  const isAdmin = (other) => other.sessionOf(plan)?.store.access.get('admin').has(other.person.id)
  const rival = random.pick(world.devices.filter((other) => other !== device && isAdmin(other)))
  if (rival) world.network.apart = new Set([rival.name])
  return rival && { ...context, device: rival, ...rival.sessionOf(plan) }
}

function race(context) {
  const rival = rivalOf(context)
  for (const one of rival ? [context, rival] : []) for (const act of [write, checkpoint]) act(one)
}

/** An admin erases or compacts while an owner revokes it. */
function depose(context) {
  const rival = rivalOf(context)
  if (!rival) return
  checkpoint(rival)
  const role = context.random.pick(['admin', 'write'])
  acknowledge(context, context.store.access.revoke(role, rival.device.person.id))
}

/** A device is cut off, edits, and is shut down. It stays so until the healing, or until `comeBack`. */
async function goAway(world) {
  const { random, network, clock } = world
  const [device, plan] = [random.pick(world.devices), random.pick(world.plans)]
  if (!device.sessionOf(plan) || world.devices.filter(({ isAway }) => isAway).length > 1) return
  network.apart = new Set([device.name])
  for (let left = 3; left > 0; left--) write({ world, random, plan, device, ...device.sessionOf(plan) })
  await clock.runFor(100)
  device.kill(false)
  device.isAway = true
}

function comeBack({ random, devices }) {
  const device = random.pick(devices.filter(({ isAway }) => isAway))
  if (!device) return
  device.isAway = false
  device.start()
}

/** Sends a machine some of what it lacks without the payloads, after an offer of a real checkpoint if there is one. */
function withhold(world, machine) {
  const { random } = world
  const plan = random.pick(world.plans)
  const { visible } = random.pick(world.machines).disk.logOf(plan.cid)
  const lacked = visible.filter(({ entries }) =>
    entries.some(({ hash }) => !machine.disk.entriesOf(plan.cid).has(hash)),
  )
  const offered = lacked.filter(({ entries }) => entries.some((entry) => actOf(entry)?.op === 'checkpoint'))
  const strip = (entry) => (entry.kind === 0 && entry.payload.length > 0 && random.chance(0.5) ? asStub(entry) : entry)
  const sent = lacked.slice(0, random.pick([1, 3, 20, 20])).map(({ entries }) => entries.map(strip))
  const offers = offered.slice(-1).map(({ entries }) => encodePack(entries))
  if (offers.length > 0) world.pruning.withheld += sent.flat().filter(({ stub }) => stub).length
  deliver(world, machine, plan.log, sent.map(encodePack), 2, offers)
}

/** A device whose disk stays as it is comes to show what the model makes of that disk. Slow pages can take seconds. */
async function audit(world) {
  const [device, plan] = [world.random.pick(world.devices), world.random.pick(world.plans)]
  const { disk, life } = device
  const { end } = disk.logOf(plan.cid)
  for (const waitMs of device.sessionOf(plan) ? [50, 1000, AUDIT_MS] : []) {
    await world.clock.runFor(waitMs)
    if (device.life !== life || life.isStopping || disk.logOf(plan.cid).end !== end) return
    try {
      checkState(device, Expected.on(device, plan))
      world.pruning.audits++
      return
    } catch (error) {
      if (waitMs === AUDIT_MS) throw error
    }
  }
}

/** `synced()` does not resolve while a payload is missing. */
function syncWhole({ plan, device, store }) {
  const before = Expected.on(device, plan)
  const missing = before.missingOn(device)
  const check = () => {
    const now = Expected.on(device, plan)
    const isSame = ({ hash, kind }) => kind === 0 || before.entries.has(hash)
    const still =
      [...now.entries.values()].every(isSame) && now.missingOn(device).some((hash) => missing.includes(hash))
    ok(!still, `synced() resolved on ${device.name}, although a payload is missing`)
  }
  device.expect(store.synced({ timeout: 8000 }).then(check), ['TIMEOUT', 'CLOSED', 'INCOMPLETE'])
}

const weighted = (name, weight) => [weight, ACTIONS[name][1]]

export const CHECKPOINT_ACTIONS = {
  ...ACTIONS,
  grant: weighted('grant', 5),
  revoke: weighted('revoke', 3),
  rogue: weighted('rogue', 3),
  restore: weighted('restore', 1),
  start: [6, ({ machines, random }) => random.pick(machines.filter(({ life, isAway }) => !life && !isAway))?.start()],
  erase: [6, onStore('admin', erase)],
  compact: [6, onStore('admin', compact)],
  race: [2, onStore('admin', race)],
  depose: [1, onStore('owner', depose)],
  cancel: [2, onStore('admin', rule('cancel'))],
  renew: [1, onStore('admin', rule('renew'))],
  list: [1, onStore('write', ({ device, store }) => device.expect(store.checkpoints.list(), REFUSALS))],
  goAway: [1, goAway],
  comeBack: [1, comeBack],
  sleep: [
    1,
    (world) => {
      world.skippedMs += world.random.pick([2, 365]) * DAY_MS
    },
  ],
  withhold: [3, onMachine(withhold)],
  audit: [8, audit],
  syncWhole: [2, onStore('write', syncWhole)],
}
