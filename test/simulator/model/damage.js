// What the model expects after disk damage.
//
// The problem: damage can destroy the only copy of an entry, and then no peer can be asked to have it. Nor can its
// descendants travel, since no peer takes an entry without its parents. Yet such a loss must not excuse any other.
//
// The model is made of the entries that some machine still has in use, and every machine must have all that the
// model's heads name. These rules keep that set from being too small:
// 1. A record leaves use on a disk only if it is damaged, or lacks a parent there. (`StoredLog` checks this.) The
//    process that takes it out of use emits `DAMAGED`.
// 2. An intact record whose entries would count is back in use once its parents are.
// 3. A device that has lost an entry which would count goes on saying so, in `store.damage`.
// 4. It says so only while it lacks an entry that it once had. No peer's heads name that entry, or it would be back.
//    Rules 3 and 4 spare an entry that the saved state did not cover, since the log may not know what it has lost.
// 5. Such a device shows the model's entries and its own stranded ones. This is checked only if none of its entries
//    is void, since what a stranded or lost revocation hides depends on when the damage was found.
//
// So an acknowledged write may be missing from the model only if, on each disk that had it, it or an ancestor was
// damaged, and no peer's heads name that entry.
import { ok } from 'node:assert'
import { cidOf } from './contents.js'
import { actOf, Model } from './log.js'

/** The entries that a disk once had in use and has no longer. */
export const lostBy = ({ disk }, { cid, everStored }) =>
  [...everStored.values()].filter(({ hash }) => disk.logOf(cid).hasEverStored(hash) && !disk.entriesOf(cid).has(hash))

/** Rules 1 and 2. */
export function checkLosses(machine, plan) {
  const log = machine.disk.logOf(plan.cid)
  const { name, life } = machine
  ok(life.hasReportedDamage || !life.hasQuarantined, `${name} has put entries in quarantine, and emitted no error`)
  for (const { entries } of log.visible.filter(({ isDamaged }) => !isDamaged)) {
    const stranded = entries.filter(({ hash }) => !log.inUse.has(hash))
    const isThere = (parent) => log.inUse.has(parent) || stranded.some(({ hash }) => hash === parent)
    if (stranded.length === 0 || !stranded.every(({ parents }) => parents.every(isThere))) continue
    const model = new Model(plan, [...log.inUse.values(), ...stranded])
    const left = stranded.find(({ hash }) => model.counts(hash))
    ok(!left, `${name} leaves ${left && cidOf(left.hash)} stranded, although it has its parents`)
  }
}

/** After `verify`, every entry in use has an intact record. */
export function checkNothingHidden({ name, disk }, { cid }) {
  const log = disk.logOf(cid)
  const intact = new Set(log.intact.map(({ hash }) => hash))
  for (const hash of log.inUse.keys()) ok(intact.has(hash), `${name} has not noticed that ${cidOf(hash)} is damaged`)
}

/** Rules 3 and 4. */
export function checkReport(device, plan, damage) {
  const lost = lostBy(device, plan)
  const { unnamed } = device.disk.logOf(plan.cid)
  if (damage)
    return ok(lost.length > 0 || unnamed.size > 0, `${device.name} reports damage, although it has everything back`)
  const whole = everythingOf(device, plan)
  const missed = lost.find(({ hash }) => whole.counts(hash) && !unnamed.has(hash))
  ok(!missed, `${device.name} has lost ${missed && cidOf(missed.hash)} and does not say so`)
}

/** Rule 5: the entries that a damaged device shows, in log order, or nothing if the model cannot tell. */
export function shownWhileDamaged(device, plan, mayHideDamage) {
  const log = device.disk.logOf(plan.cid)
  const whole = everythingOf(device, plan)
  const entries = [...whole.entries.values()]
  if (whole.counting.length < entries.length || entries.some((entry) => actOf(entry)?.op === 'undo')) return undefined
  const believedIntact = mayHideDamage ? [...log.inUse.values(), ...log.stranded] : []
  const shown = new Set([...log.intact, ...believedIntact].map(({ hash }) => hash))
  return whole.ordered.filter(({ hash }) => shown.has(hash))
}

/** The model of a disk as it would be had nothing been lost. */
function everythingOf({ disk }, plan) {
  const entries = [...plan.everStored.values()].filter(({ hash }) => disk.logOf(plan.cid).hasEverStored(hash))
  return new Model(plan, entries)
}
