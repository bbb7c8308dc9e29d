// What can happen in a world of accounts, each with its weight. Apps act through the public API alone.
import { Account, Workspace } from '../../../dist/accounts/index.js'
import { ACTIONS as FAULTS } from '../actions.js'
import { WAIT } from './device.js'
import { heldBy } from './ledger.js'
import { hex } from './model/format.js'
import { atLeast, chainOf } from './model/membership.js'
import { STORES } from './stores.js'

const REFUSALS = ['ACCESS_DENIED', 'CLOSED', 'STORAGE_FAILED', 'NOT_FOUND', 'TIMEOUT', 'ALREADY_EXISTS']
const ENDINGS = ['INVITE_USED', 'INVITE_EXPIRED', 'INVITE_CANCELLED', 'INVITER_OFFLINE']
const keyOf = (id) => Buffer.from(id, 'hex').toString('latin1')

/** Runs a call of a device's app in the background. The promise resolves when that has ended, in whatever way. */
function call(device, name, work) {
  const { world, life } = device
  if (!life?.peer) return undefined
  world.trace?.(device.name, 'calls', name)
  const done = work({ world, random: world.random, device, life })
  world.expect(done, [...REFUSALS, ...ENDINGS])
  const ended = (outcome) => world.trace?.(device.name, name, outcome)
  return done.then(
    () => ended('resolves'),
    ({ code, message }) => ended(`fails: ${code} ${message}`),
  )
}

/** The credential that a device has in the workspace, by what is on its own disk. */
const credentialOf = (device) => heldBy(device, device.world.workspace).acting(device.person.key)[0]

/** Mostly a device that believes it has the role, and otherwise any with an account. */
function someDevice({ devices, random }, role) {
  const running = devices.filter(({ life }) => life?.account)
  const able = running.filter((device) => atLeast(credentialOf(device)?.role, role))
  return random.pick(able.length > 0 && random.chance(0.93) ? able : running)
}

export const by = (role, act) => (world) => {
  const device = someDevice(world, role)
  return device && call(device, act.name, act)
}

const isBlank = ({ life }) => life?.peer && !life.account

/** Devices without an account, each new if the world has room. */
async function blankDevices(world, count) {
  const blank = world.random.shuffle(world.devices.filter((device) => isBlank(device) && !device.life.isEntering))
  while (blank.length < count && world.hasRoomFor(count)) blank.push(await world.addDevice())
  return blank.filter(isBlank).slice(0, count)
}

async function enter(life, entering) {
  life.isEntering = true
  try {
    life.account = await entering
  } finally {
    life.isEntering = false
  }
}

export function createAccount({ world, device, life }) {
  const created = Account.create(life.peer, { name: device.name }).then(({ account, phrase }) => {
    world.phrases.set(account.id, phrase)
    return account
  })
  return enter(life, created)
}

/** Two joiners are often at different relays, which lose each other for a while. The link's maker is then often down. */
function race({ world, device }, joiners, delayMs, join) {
  const { clock, network, random, relays } = world
  const isSplit = new Set(joiners.map(({ peers }) => peers[0])).size > 1 && random.chance(0.8)
  const start = () => {
    if (isSplit && !world.isCalm) {
      world.cutOff([relays[1], ...world.devices.filter(({ peers }) => peers[0] === relays[1])])
      if (random.chance(0.7)) device.kill(false)
      if (random.chance(0.7)) clock.after(600, () => network.apart.clear())
    }
    return Promise.all(joiners.map((joiner) => call(joiner, 'join', join)))
  }
  return new Promise((resolve) => clock.after(delayMs + (isSplit ? 200 : 0), resolve)).then(start)
}

function someTerms({ random, isCalm, relays, mustRace }) {
  if (mustRace) return { options: WAIT, delayMs: 0, count: 2 }
  const [expiresIn, delayMs] = isCalm
    ? []
    : [random.pick([undefined, undefined, 300, 40_000]), random.pick([0, 0, 1500])]
  return {
    options: { ...WAIT, expiresIn },
    delayMs: delayMs ?? 0,
    count: !isCalm && random.chance(0.3 * relays.length) ? 2 : 1,
  }
}

export async function linkDevice({ world, device, life }) {
  const { options, delayMs, count } = someTerms(world)
  const link = await life.account.inviteDevice(options)
  world.rogue.overhear(device, link)
  await race({ world, device }, await blankDevices(world, count), delayMs, async ({ life: joining }) => {
    if (!joining.account) await enter(joining, Account.join(joining.peer, link, WAIT))
  })
}

async function recoverDevice({ world, life }) {
  const phrase = world.phrases.get(life.account.id)
  const [blank] = phrase ? await blankDevices(world, 1) : []
  if (blank) await call(blank, 'recover', ({ life: own }) => enter(own, Account.recover(own.peer, phrase, WAIT)))
}

export async function invite({ world, random, device, life }) {
  const { options, delayMs, count } = someTerms(world)
  const team = await device.team(life)
  const role = random.pick([
    'write',
    'write',
    'write',
    'read',
    ...(team.role === 'owner' ? ['admin', 'admin', 'admin'] : []),
  ])
  const link = await team.invite({ ...options, role })
  world.rogue.overhear(device, link)
  const outside = world.devices.filter((other) => other.life?.account && !credentialOf(other))
  const joiners = [...random.shuffle(outside).slice(0, random.below(count + 1))]
  joiners.push(...(await blankDevices(world, count - joiners.length)))
  if (joiners.length < count) joiners.push(random.pick(world.devices))
  if (random.chance(0.2)) world.cutOff([device])
  await race({ world, device }, [...new Set(joiners)], delayMs, async (context) => {
    if (!context.life.account) await createAccount(context)
    await Workspace.join(context.life.account, link, WAIT)
  })
}

async function cancel({ random, device, life }) {
  const team = await device.team(life)
  const unused = (links) => random.pick(links.filter(({ usedBy }) => usedBy === null))
  const [invited, linked] = [unused(await team.invites()), unused(await life.account.deviceLinks())]
  if (invited) await team.cancelInvite(invited.id, WAIT)
  if (linked) await life.account.cancelDeviceLink(linked.id, WAIT)
}

export async function write({ world, random, device, life }, plan = random.pick(world.plans)) {
  const team = await device.team(life)
  if (plan.isLimited) plan.members ??= (await team.members()).flatMap(({ id }) => (random.chance(0.5) ? id : []))
  const { name, type, rules, members } = plan
  const store = device.follow(life, await team.store(name, type, { ...WAIT, members, ...(rules && { rules }) }))
  for (let left = random.pick([1, 1, 2]); left > 0; left--) {
    const calledAt = world.clock.now
    const cid = await STORES[type].write(store, random, life)
    if (cid) world.acknowledge(device, store.address.root, cid, calledAt)
  }
}

async function closeStore({ random, life }) {
  await random.pick([...life.stores.values()])?.close()
}

/** Often one side of a removal is cut off, and the devices that it ends go on as before. */
function contest({ world, random, device }, ended) {
  if (random.chance(0.4)) return
  const apart = random.pick([[device], ended, ended])
  if (random.chance(0.8)) world.cutOff(apart)
  for (const other of ended) {
    const act = random.pick([write, write, write, invite, linkDevice, removeMember, removeDevice])
    if (other.life?.account && !world.isContested)
      world.clock.after(random.below(400), () => call(other, act.name, act))
  }
  world.isContested = true
  world.clock.after(1000, () => Object.assign(world, { isContested: false }))
}

async function changeMember(context, change) {
  const { world, random, device, life } = context
  const team = await device.team(life)
  const phrase = random.chance(0.4) && !device.isStolen ? world.ownerPhrase : undefined
  const isManaged = ({ role }) => role !== 'owner' && (role !== 'admin' || team.role === 'owner' || phrase)
  const member = random.pick((await team.members()).filter(isManaged))
  if (!member) return
  world.ledger.asked.add(keyOf(member.id))
  contest(
    context,
    world.devices.filter((other) => other.life?.account?.id === member.id),
  )
  await change(team, member.id, { ...WAIT, phrase })
}

function removeMember(context) {
  const { world, device } = context
  return changeMember(context, async (team, id, options) => {
    const isTheirs = ({ kind, subject }) => kind === 'member' && hex(subject) === id
    const held = heldBy(device, world.workspace).live.filter(isTheirs)
    await team.remove(id, options)
    world.expectEnded(device, world.workspace, held)
  })
}

function setRole(context) {
  const role = context.random.pick(['admin', 'write', 'write', 'read'])
  return changeMember(context, (team, id, options) => team.setRole(id, role, options))
}

async function removeDevice(context) {
  const { world, random, device, life } = context
  const log = world.ledger.logsOf('account').find(({ manifest }) => hex(manifest.owner) === life.account.id)
  const others = heldBy(device, log).live.filter(
    ({ kind, subject }) => kind === 'device' && subject !== device.person.key,
  )
  const target = random.pick(others)
  if (!target) return
  const isAbove = chainOf(target).some(({ subject }) => subject === device.person.key)
  const phrase = (!isAbove || random.chance(0.3)) && !device.isStolen ? world.phrases.get(life.account.id) : undefined
  const withAdded = random.chance(0.2)
  world.ledger.asked.add(target.subject)
  if (withAdded) world.ledger.askedWithAdded.add(target.subject)
  contest(
    context,
    world.devices.filter(({ person }) => person.key === target.subject),
  )
  await life.account.removeDevice(hex(target.subject), { ...WAIT, phrase, withAdded })
  world.expectEnded(device, log, [target])
}

/** The owner's devices are seldom stolen, since their thief may void everything. */
export function steal(world) {
  const { random, devices, rogue } = world
  const isMeant = (device) => device.life?.account && (credentialOf(device)?.role !== 'owner' || random.chance(0.2))
  const device = random.pick(devices.filter(isMeant))
  if (device && devices.filter(({ isStolen }) => isStolen).length < 2) rogue.steal(device)
}

/** Nothing else happens meanwhile, so that both uses of a link can be made and meet before anyone closes it. */
async function raceAtTwoRelays(world) {
  if (world.relays.length < 2) return
  world.network.apart.clear()
  world.mustRace = true
  world.random.pick([by('admin', invite), by('admin', invite), by('read', linkDevice)])(world)
  world.mustRace = false
  await world.clock.runFor(2500)
}

/** An action does not wait for its call, so that calls overlap. */
const unawaited = (action) => (world) => void action(world)

export const ACTIONS = {
  write: [16, unawaited(by('write', write))],
  closeStore: [2, unawaited(by('read', closeStore))],
  linkDevice: [3, unawaited(by('read', linkDevice))],
  recoverDevice: [1, unawaited(by('read', recoverDevice))],
  removeDevice: [5, unawaited(by('read', removeDevice))],
  invite: [4, unawaited(by('admin', invite))],
  race: [3, raceAtTwoRelays],
  cancel: [2, unawaited(by('admin', cancel))],
  setRole: [3, unawaited(by('admin', setRole))],
  removeMember: [4, unawaited(by('admin', removeMember))],
  steal: [1, steal],
  rogue: [14, ({ rogue }) => rogue.visit().then(() => rogue.visit())],
  partition: [3, FAULTS.partition[1]],
  mend: [6, FAULTS.mend[1]],
  cut: [1, FAULTS.cut[1]],
  lag: [1, FAULTS.lag[1]],
  crash: [2, FAULTS.crash[1]],
  stop: [1, FAULTS.stop[1]],
  start: [5, FAULTS.start[1]],
  fill: [1, FAULTS.fill[1]],
  skew: [1, FAULTS.skew[1]],
}
