// What must be true of a world that has healed and gone quiet.
import { deepStrictEqual, ok } from 'node:assert'
import { cidToHash } from '../../../dist/codec/cid.js'
import { decodeHeadHash } from '../../../dist/log/format/head-hash.js'
import { collect } from '../../support/collect.js'
import { TYPES } from '../types.js'
import { cidOf, contentsOf, keyIdOf, keysOf } from './contents.js'
import { checkLosses, checkNothingHidden, checkReport, lostBy, shownWhileDamaged } from './damage.js'
import { actOf, binary, Model } from './log.js'

export const named = (hashes) => [...hashes].map((hash) => `${cidOf(hash)}`)
export const unordered = (state) => (Array.isArray(state) ? state.toSorted() : state)

/** Nothing that was ever stored, even on a disk that has been restored since, is forged or invalid. */
export function checkStored(plan) {
  const everything = new Model(plan, [...plan.everStored.values()])
  for (const entry of plan.everStored.values()) {
    const flaw = plan.forged.has(entry.hash) ? 'is forged' : everything.flawOf(entry)
    ok(!flaw, `An entry was stored that ${flaw}`)
  }
  return everything
}

/** Whoever is no member in an entry's past gets its key only later, from someone who knows of the same revocations. */
export function checkSecrecy(plan, model) {
  const acts = [...model.entries.values()]
    .filter(({ kind }) => kind === 1)
    .map((entry) => ({ ...entry, ...actOf(entry) }))
  const checked = new Set()
  for (const entry of model.entries.values()) {
    if (entry.kind === 1 || entry.payload.length === 0 || plan.byRogue.has(entry.hash)) continue
    const past = model.pastOf(entry.hash)
    const situation = keyIdOf(entry) + acts.map(({ hash }) => Number(past.has(hash))).join('')
    if (checked.has(situation)) continue
    checked.add(situation)
    const wraps = acts.filter(({ keys }) => keys?.some((id) => binary(id) === keyIdOf(entry)))
    const removals = model.removals(past)
    for (const wrap of wraps) {
      const isInformed = !past.has(wrap.hash) && removals.every((hash) => model.pastOf(wrap.hash).has(hash))
      for (const holder of [wrap.writer, ...wrap.boxes.map(([to]) => binary(to))]) {
        ok(
          isInformed || model.holds(holder, 'read', past),
          'An entry was written under a key that a revoked member has',
        )
      }
    }
  }
}

function checkDamagedDevice(plan, device, mayHideDamage) {
  const { store, mirror } = device.sessionOf(plan)
  const { name, person, disk } = device
  ok(device.life.hasReportedDamage, `${name} is damaged, and emitted no error`)
  const state = TYPES[plan.type].read(store)
  deepStrictEqual(unordered(mirror), unordered(state), `The change events of ${name} do not add up to its state`)
  const shown = shownWhileDamaged(device, plan, mayHideDamage)
  const keys = plan.isPrivate ? keysOf(person, plan.log, disk.logOf(plan.cid).intact) : undefined
  const contents = shown && contentsOf(plan.type, plan.log, shown, keys)
  // The saved state may still have a key whose entry is lost.
  if (contents?.complete) deepStrictEqual(state, contents.state, `${name} does not show what is intact`)
}

async function checkDevice(world, plan, device, model, mayHideDamage) {
  const { store, mirror, written, told } = device.sessionOf(plan)
  const { name, person } = device
  const heads = await world.settle(store.synced().then(() => store.getHeadHash()))
  deepStrictEqual(named(decodeHeadHash(heads)), named(model.heads), `The heads of ${name} are not the model's`)
  const held = [...device.disk.entriesOf(plan.cid).values()]
  const keys = plan.isPrivate ? keysOf(person, plan.log, held) : undefined
  ok(!plan.isPrivate || !device.disk.pages.hasPlainText(plan.cid), `Plain text is in the pages of ${name}`)
  const state = TYPES[plan.type].read(store)
  const contents = contentsOf(plan.type, plan.log, model.ordered, keys)
  deepStrictEqual({ state, complete: store.complete }, contents, `The state of ${name} is not the model's`)
  deepStrictEqual(unordered(mirror), unordered(state), `The change events of ${name} do not add up to its state`)
  device.feedWorkers.get(plan)?.check(state)
  for (const role of ['admin', 'write']) {
    const ids = store.access.get(role)
    for (const { id, key } of ids.has('*') ? [] : world.people) {
      ok(ids.has(id) === model.holds(key, role), `${name} and the model differ on who holds ${role}`)
    }
  }
  // Reading the log would find the damage, and the world would no longer be quiet.
  if (mayHideDamage) return keys
  const readBack = new Set((await world.settle(collect(store.voided()))).map(({ hash }) => hash))
  for (const cid of written.filter((hash) => model.entries.get(cidToHash(hash))?.kind === 0)) {
    ok(readBack.has(cid) !== model.counts(cidToHash(cid)), `voided() on ${name} is wrong about ${cid}`)
    ok(told.has(cid) || !readBack.has(cid), `${name} was not told that ${cid} is void`)
  }
  return keys
}

/** With `mayHideDamage`, disks may have damage that no read has met. */
export async function checkPlan(world, plan, { mayHideDamage }) {
  const everything = checkStored(plan)
  if (plan.isPrivate) checkSecrecy(plan, everything)
  const isHeld = ({ hash }) => world.machines.some(({ disk }) => disk.entriesOf(plan.cid).has(hash))
  const model = new Model(plan, [...plan.everStored.values()].filter(isHeld))
  const quarantined = new Set(world.machines.flatMap((machine) => lostBy(machine, plan).map(({ hash }) => hash)))
  for (const hash of plan.acknowledged)
    ok(model.entries.has(hash) || quarantined.has(hash), `The acknowledged write ${cidOf(hash)} is lost`)
  for (const machine of world.machines) {
    const { name, disk } = machine
    checkLosses(machine, plan)
    if (!mayHideDamage) checkNothingHidden(machine, plan)
    const lacked = [...model.shared].filter((hash) => !disk.entriesOf(plan.cid).has(hash))
    deepStrictEqual(named(lacked), [], `${name} lacks entries that the heads name`)
  }
  const keys = new Map()
  for (const device of world.devices) {
    const { damage } = device.sessionOf(plan).store
    checkReport(device, plan, damage)
    if (damage) checkDamagedDevice(plan, device, mayHideDamage)
    else keys.set(device.person, await checkDevice(world, plan, device, model, mayHideDamage))
  }
  if (plan.isPrivate) {
    const withRole = (role) => [...keys].filter(([{ key }]) => model.holds(key, role))
    const inUse = new Set([...model.shared].flatMap((hash) => actOf(model.entries.get(hash))?.keys?.map(binary) ?? []))
    const ofWriters = withRole('write').flatMap(([, held]) => [...held.keys()].filter((id) => inUse.has(id)))
    for (const [{ name }, held] of withRole('read'))
      ok(
        ofWriters.every((id) => held.has(id)),
        `The member ${name} lacks a key`,
      )
  }
  return model
}
