// What must be true of a world of checkpoints.
import { deepStrictEqual, ok } from 'node:assert'
import { decodeHeadHash } from '../../../dist/log/format/head-hash.js'
import { cidOf, isWrite, keyIdOf, keysOf } from '../model/contents.js'
import { checkSecrecy, checkStored, named, unordered } from '../model/invariants.js'
import { byOrder } from '../model/log.js'
import { TYPES } from '../types.js'
import { Expected } from './expected.js'
import { marksOn, noteSealed } from './marks.js'

/** The model of all that some machine holds. */
export function expectedOf({ machines }, plan) {
  const isHeld = (hash) => machines.some(({ disk }) => disk.entriesOf(plan.cid).has(hash))
  return new Expected(plan, [...plan.everStored.keys()].filter(isHeld))
}

function checkShown(state, expected, message) {
  deepStrictEqual(expected.comparable(state), expected.comparable(expected.state), message)
}

/** A device that misses a payload says so. One that has all payloads and keys shows the model's state. */
export function checkState(device, expected) {
  const { plan } = expected
  const { store } = device.sessionOf(plan)
  if (expected.missingOn(device).length > 0)
    return ok(!store.complete, `${device.name} misses a payload, and says that it is complete`)
  if (!store.complete && !expected.isReadableOn(device)) return
  checkShown(TYPES[plan.type].read(store), expected, `The state of ${device.name} is not the model's`)
  const isNonsense = (entry) => isWrite(entry) && !expected.writtenIn(entry.hash)
  ok(store.complete || expected.counting.some(isNonsense), `${device.name} says that it is not complete`)
}

/** A payload is removed only for a checkpoint that stands on that disk, and has been there for the grace period. */
export function checkPruning(world, machine, plan, stubs) {
  const { standing } = Expected.on(machine, plan)
  const now = world.clock.now + world.skippedMs
  const isDue = ({ hash }) =>
    machine.wasSkewed || now + 1 >= machine.firstStored.get(hash) + machine.options.pruneAfterMs
  for (const { hash } of stubs) {
    const reasons = standing.filter(({ pruned }) => pruned.includes(hash))
    ok(reasons.length > 0, `${machine.name} removes the payload of ${cidOf(hash)}, which no standing checkpoint prunes`)
    ok(reasons.some(isDue), `${machine.name} removes the payload of ${cidOf(hash)} within the grace period`)
  }
}

/** A compaction makes final only what counted for its writer. */
function checkFinality(plan, everything) {
  for (const { hash, isErasure, final, carriers } of everything.checkpoints) {
    if (isErasure) continue
    const past = everything.pastOf(hash)
    const then = new Expected(
      plan,
      [...everything.entries.keys()].filter((other) => past.has(other)),
    )
    const revived = final.find((other) => !then.counts(other) && !carriers.includes(other))
    ok(!revived, `A compaction makes ${revived && cidOf(revived)} final, which was void`)
  }
}

async function checkDevice(world, device, expected) {
  const { plan } = expected
  const { store, mirror } = device.sessionOf(plan)
  const { name, person } = device
  const heads = await world.settle(store.synced().then(() => store.getHeadHash()))
  deepStrictEqual(named(decodeHeadHash(heads)), named(expected.heads), `The heads of ${name} are not the model's`)
  const state = TYPES[plan.type].read(store)
  const isMember = !plan.isPrivate || expected.holds(person.key, 'read')
  if (!plan.hasGivenUp) {
    checkState(device, expected)
    // The rogue may write under a void key, which no member is ever sent.
    const isOwed = expected.unreadableOn(device).every(({ hash }) => !plan.byRogue.has(hash))
    if (isMember && isOwed && !world.restores)
      checkShown(state, expected, `The member ${name} cannot read all that counts`)
  }
  if (mirror !== undefined)
    deepStrictEqual(unordered(mirror), unordered(state), `The change events of ${name} do not add up to its state`)
  if (isMember && !plan.hasGivenUp) device.feedWorkers.get(plan)?.check(state)
  ok(!plan.isPrivate || !device.disk.pages.hasPlainText(plan.cid), `Plain text is in the pages of ${name}`)
  const statuses = (await world.settle(store.checkpoints.list())).map(({ hash, status }) => [hash, status])
  const own = Expected.on(device, plan)
  const inOrder = own.checkpoints.toSorted((one, other) =>
    byOrder(own.entries.get(one.hash), own.entries.get(other.hash)),
  )
  const wanted = inOrder.map(({ hash, status }) => [`${cidOf(hash)}`, status])
  deepStrictEqual(statuses, wanted, `${name} and the model differ on which checkpoints stand`)
  return store.complete ? [state] : []
}

/** Of a world that has healed, and in which no payload is missing. */
export async function checkAgreement(world, plan) {
  const everything = checkStored(plan)
  if (plan.isPrivate) checkSecrecy(plan, everything)
  checkFinality(plan, everything)
  const expected = expectedOf(world, plan)
  for (const hash of plan.acknowledged) ok(expected.entries.has(hash), `The acknowledged write ${cidOf(hash)} is lost`)
  for (const machine of world.machines) {
    const lacked = [...expected.shared].filter((hash) => !machine.disk.entriesOf(plan.cid).has(hash))
    deepStrictEqual(named(lacked), [], `${machine.name} lacks entries that the heads name`)
    deepStrictEqual(named(expected.missingOn(machine)), [], `${machine.name} misses payloads`)
  }
  const states = []
  for (const device of world.devices) states.push(...(await checkDevice(world, device, expected)))
  for (const state of states) deepStrictEqual(state, states[0], 'Two devices that are complete show different states')
}

/**
 * A late entry is cleared away by an admin's device. So its values may stay if no such device can read it: it is void and was
 * never passed on, or they lack its key.
 */
export function outOfReachIn(world, expected) {
  const { plan } = expected
  const admins = world.devices
    .filter(({ person }) => expected.holds(person.key, 'admin'))
    .map(({ disk, person }) => {
      const held = disk.entriesOf(plan.cid)
      return { held, keys: plan.isPrivate && keysOf(person, plan.log, held.values()) }
    })
  const isRead = (entry) =>
    admins.some(
      ({ held, keys }) =>
        held.get(entry.hash)?.stub === undefined && held.has(entry.hash) && (!keys || keys.has(keyIdOf(entry))),
    )
  const unread = [...expected.entries.values()].filter(
    (entry) => isWrite(entry) && !expected.pruned.has(entry.hash) && !isRead(entry),
  )
  return unread.map(({ hash }) => hash)
}

/**
 * No byte of an erased value is on the `pruned` machines, and every machine has all that must be kept.
 * The former have no payload that a standing checkpoint prunes either.
 */
export function checkDisks(world, plan, pruned) {
  if (plan.hasGivenUp) return { erased: 0, kept: 0 }
  const expected = expectedOf(world, plan)
  for (const { hash, payload } of plan.isPrivate ? expected.entries.values() : [])
    if (plan.byRogue.has(hash) && payload.length > 16) noteSealed(payload, expected.marksIn(hash))
  const marksIn = (hashes) => new Set(hashes.flatMap((hash) => expected.marksIn(hash)))
  const outOfReach = marksIn(outOfReachIn(world, expected))
  const erased = [...expected.erasedMarks].filter((mark) => !outOfReach.has(mark))
  const kept = [...expected.keptMarks]
  for (const machine of world.machines) {
    const { name, disk } = machine
    const parts = new Map(disk.partsOf([plan.cid]).map(([part, bytes]) => [part, marksOn(bytes)]))
    const lost = kept.filter((mark) => !parts.get('records').has(mark))
    deepStrictEqual(lost, [], `${name} has lost values that nothing erases or compacts: ${lost}`)
    if (!pruned.includes(machine)) continue
    // The newcomer, which never prunes, may be the first admin's device to be sent such an entry. It keeps what its follow-up prunes.
    const known = machine === world.newcomer ? plan.beforeNewcomer : { outOfReach: [], pruned: expected.pruned }
    const sparedMarks = marksIn(known.outOfReach)
    for (const [part, marks] of parts) {
      const left = erased.filter((mark) => marks.has(mark) && !sparedMarks.has(mark))
      deepStrictEqual(left, [], `Erased values are in the ${part} of ${name}: ${left}`)
    }
    const whole = [...known.pruned].filter((hash) => !disk.entriesOf(plan.cid).get(hash).stub)
    deepStrictEqual(named(whole), [], `${name} keeps payloads that are pruned`)
  }
  return { erased: erased.length, kept: kept.length }
}
