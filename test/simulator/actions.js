// What can happen in a simulated world, each with its weight.
import { cidToHash } from '../../dist/codec/cid.js'
import { encodeHeadHash } from '../../dist/log/format/head-hash.js'
import { cidOf } from './model/contents.js'
import { Model } from './model/log.js'
import { TYPES } from './types.js'

const YEAR_MS = 365 * 24 * 3600 * 1000
export const REFUSALS = ['ACCESS_DENIED', 'CLOSED', 'STORAGE_FAILED', 'NOT_FOUND']

/** Acts on an open store, if one is found. Mostly it is one whose device has the role. */
export const onStore = (role, act) => (world) => {
  const { random } = world
  const plan = random.pick(world.plans)
  const open = world.devices.filter((device) => device.sessionOf(plan))
  const able = open.filter((device) => device.sessionOf(plan).store.access.get(role).has(device.person.id))
  const device = random.pick(able.length > 0 && random.chance(0.9) ? able : open)
  if (device) act({ world, random, plan, device, ...device.sessionOf(plan) })
}

export function acknowledge({ plan, device, written }, write, refusals = REFUSALS) {
  const noted = write.then((cid) => {
    // A write to a collection logs nothing if it matches nothing.
    if (cid === undefined) return
    plan.acknowledged.add(cidToHash(cid))
    written.push(cid)
  })
  device.expect(noted, refusals)
}

const someRole = ({ random, plan }) => random.pick(['admin', 'write', 'write', plan.isPrivate ? 'read' : 'write'])

function someId({ world, random, plan }, role) {
  return role === 'write' && !plan.isPrivate && random.chance(0.03) ? '*' : random.pick(world.people).id
}

export function write(context) {
  const { random, plan, store, device } = context
  const type = TYPES[plan.type]
  for (let left = random.pick([1, 1, 1, 2, 4, random.chance(0.1) ? 70 : 1]); left > 0; left--) {
    const state = type.read(store, device.disk.pages.reads > 0 || device.disk.wasDamaged)
    const written = type.write(store, type.operation(random, state), random)
    acknowledge(context, written, [...REFUSALS, ...(type.refusals ?? [])])
  }
}

function grant(context) {
  const role = someRole(context)
  acknowledge(context, context.store.access.grant(role, someId(context, role)), [...REFUSALS, 'INVALID_ARGUMENT'])
}

function revoke(context) {
  const { random, plan, device, store } = context
  const role = someRole(context)
  const earlier = random.shuffle([...device.disk.entriesOf(plan.cid).keys()]).slice(0, random.below(3))
  const options = random.chance(0.3) ? { keep: encodeHeadHash(earlier.sort()) } : undefined
  acknowledge(context, store.access.revoke(role, someId(context, role), options))
}

/** A device is cut off and revokes another, which goes on writing and revoking with the rest. */
function feud(context) {
  const { world, random, plan, device, store } = context
  const rival = random.pick(world.devices.filter((other) => other.person !== device.person && other.sessionOf(plan)))
  if (!rival) return
  world.network.apart = new Set([device.name])
  acknowledge(context, store.access.revoke(someRole(context), rival.person.id))
  for (const act of [revoke, write]) act({ ...context, device: rival, ...rival.sessionOf(plan) })
}

function undo(context) {
  const change = context.random.pick(context.store.access.history().filter(({ op }) => op !== 'undo'))
  if (change) acknowledge(context, context.store.access.undo(change.hash))
}

function invite(context) {
  const { world, random, device, store } = context
  const role = someRole(context)
  const join = async (link, guest) => {
    const { life, person } = guest
    const joined = await life?.peer?.join(link, { timeout: 5000 }).catch((error) => guest.unlessOwnDamage(error))
    if (
      joined &&
      !joined.access.history().some(({ id }) => id === person.id) &&
      !joined.access.get('admin').has(person.id)
    ) {
      throw new Error('join() resolved without a grant')
    }
  }
  const guests = random.shuffle(world.devices).slice(0, 2)
  const endings = [...REFUSALS, 'TIMEOUT', 'INVITE_USED', 'INVITE_EXPIRED', 'INVITER_OFFLINE', ...world.syncRefusals]
  const made = store.invite({ role, expiresIn: random.pick([20, 60_000]), peers: [] })
  for (const guest of guests)
    device.expect(
      made.then((link) => join(link, guest)),
      endings,
    )
}

/** When `synced()` resolves, another machine has stored each earlier write that counts. */
function sync({ world, plan, device, store, written }) {
  const before = written.map(cidToHash)
  const { restores } = world
  const check = () => {
    const isElsewhere = (hash) =>
      world.machines.some((other) => other !== device && other.disk.logOf(plan.cid).hasEverStored(hash))
    const alone = before.filter((hash) => !isElsewhere(hash))
    if (alone.length === 0 || world.restores !== restores) return
    const model = new Model(plan, [...device.disk.entriesOf(plan.cid).values()])
    const wasVoid = (hash) =>
      !model.counts(hash) ||
      model.counting.some(
        (entry) => entry.kind === 1 && !model.pastOf(hash).has(entry.hash) && !isElsewhere(entry.hash),
      )
    const lost = alone.find((hash) => !wasVoid(hash))
    if (lost) throw new Error(`synced() resolved on ${device.name}, but nobody else has ${cidOf(lost)}`)
  }
  device.expect(store.synced({ timeout: 8000 }).then(check), ['TIMEOUT', 'CLOSED', ...world.syncRefusals])
}

/** Writes that no other machine has are gone with the disk, through no fault of the product. */
async function restore(world, machine) {
  machine.kill(world.random.chance(0.5))
  world.restores++
  await world.clock.runFor(0)
  machine.disk.restore(machine.backup)
  for (const worker of machine.feedWorkers?.values() ?? []) worker.restored()
  for (const plan of world.plans) {
    const isKept = (hash) => world.machines.some(({ disk }) => disk.logOf(plan.cid).hasEverStored(hash))
    for (const hash of plan.acknowledged) if (!isKept(hash)) plan.acknowledged.delete(hash)
  }
}

export const onMachine = (act) => (world) => act(world, world.random.pick(world.machines))

export const ACTIONS = {
  write: [30, onStore('write', write)],
  grant: [8, onStore('admin', grant)],
  revoke: [6, onStore('admin', revoke)],
  feud: [1, onStore('owner', feud)],
  undo: [2, onStore('owner', undo)],
  invite: [1, onStore('admin', invite)],
  sync: [3, onStore('write', sync)],
  rogue: [6, onMachine((world, machine) => world.rogue.visit(machine, world.random.pick(world.plans)))],
  partition: [
    5,
    ({ network, random, machines }) => {
      network.apart = new Set(machines.filter(() => random.chance(0.4)).map(({ name }) => name))
    },
  ],
  mend: [3, ({ network }) => network.apart.clear()],
  cut: [3, ({ network }) => network.cutOne()],
  lag: [
    1,
    ({ network, random }) => {
      network.slowestMs = random.pick([40, 400, 3000])
    },
  ],
  throttle: [2, onMachine(({ network, random }, { name }) => network.bytesPerMs.set(name, random.pick([2, 20, 1000])))],
  flap: [
    1,
    ({ network, random }) => {
      network.bytesPerConnection = random.pick([3000, 20_000, Infinity])
    },
  ],
  crash: [2, onMachine(({ random }, machine) => machine.kill(random.chance(0.3)))],
  stop: [1, onMachine((world, machine) => world.expect(machine.stop(), []))],
  start: [6, ({ machines, random }) => random.pick(machines.filter(({ life }) => !life))?.start()],
  backUp: [
    2,
    onMachine((_, machine) => {
      machine.backup = machine.disk.backUp()
    }),
  ],
  restore: [2, onMachine((world, machine) => machine.backup && restore(world, machine))],
  fill: [1, onMachine((_, machine) => machine.fillDisk())],
  skew: [
    2,
    onMachine(({ random }, machine) => {
      machine.skewMs = random.pick([0, 5000, -5000, YEAR_MS, -YEAR_MS])
    }),
  ],
}
