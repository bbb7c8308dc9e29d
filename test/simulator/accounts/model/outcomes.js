// What honest devices must have brought about once a world has healed. The rules alone would let a remover void a
// leaver's whole history, or never finish, and replicas would still agree.
import { ok } from 'node:assert'
import { keyIdOf } from '../../model/contents.js'
import { isOperation, isPinFor, operationOf, readableKeys } from './contents.js'
import { isRemoval } from './format.js'
import { atLeast, chainOf, liesBeneath, manages, mayCutOff, restsOn, View } from './membership.js'
import { nameOf } from './replicas.js'
import { letsThrough } from './write-rules.js'

const isGuest = ({ kind }) => kind === 'link' || kind === 'invite'
const subjectsOf = (credentials) => new Set(credentials.map(({ subject }) => subject))
const pathOf = (placed) =>
  chainOf(placed)
    .map(({ id }) => id)
    .join('')

/** The credentials of the devices that were not stolen, and have a log open. */
function honestIn({ devices }, log, final) {
  const running = devices.filter((device) => !device.isStolen && device.replicaOf(log))
  return running.flatMap(({ person }) => final.acting(person.key)).filter(({ kind }) => kind === 'device')
}

const wasAsked = ({ asked, askedWithAdded }, target) =>
  asked.has(target.subject) ||
  chainOf(target).some((above) => askedWithAdded.has(above.subject) && liesBeneath(target, above))

/** An honest device ends only links, invites, what an app asked it to, and a use of a link that has had several. */
export function checkTargets({ ledger }, log) {
  const all = [...log.entries.values()]
  const everywhere = [...ledger.logs.values()].flatMap(({ entries }) => [...entries.values()])
  for (const removal of all.filter((entry) => entry.id && isRemoval(entry) && ledger.isHonest(entry))) {
    for (const target of all.filter(({ id }) => removal.targets.includes(id))) {
      const { above } = target
      const isRaced =
        above && isGuest(above) && subjectsOf(everywhere.filter((use) => use.above?.id === above.id)).size > 1
      ok(isGuest(target) || isRaced || wasAsked(ledger, target), `${nameOf(removal)} ends ${nameOf(target)} unasked`)
    }
  }
}

/**
 * Whether devices closed a guest with different first users, and whoever removed one of those did so for another that it
 * took to be live. That leaves no user only if the lists disagree on the order, or one of them has become void.
 */
function wasClosedApart(ledger, log, guest, final) {
  const all = [...log.entries.values()]
  const usesIn = ({ listed }) => listed.flatMap((id) => all.filter((use) => use.id === id && use.above === guest))
  const closings = all.filter((placed) => placed.id && isRemoval(placed) && usesIn(placed).length > 0)
  const firsts = closings.map((closing) => usesIn(closing)[0])
  const isInDoubt = (closing) => !final.stands(closing) || firsts.some((use) => usesIn(closing).indexOf(use) > 0)
  const wasForAnother = (use, removal) => {
    const { machine, time } = ledger.origins.get(removal.id)
    const known = all.filter((entry) => ledger.knew(machine, entry, time))
    return closings.some((closing, at) => {
      const view = new View(log.manifest, [...new Set([...known, ...chainOf(closing), ...chainOf(firsts[at])])])
      const isHeld = closing.storedAt.get(machine) <= time
      return isHeld && firsts[at].subject !== use.subject && view.stands(closing) && view.isLive(firsts[at])
    })
  }
  const removed = firsts.flatMap((use) => (final.stands(use) ? final.removalsOf(use).map((by) => [use, by]) : []))
  return closings.some(isInDoubt) && removed.length > 0 && removed.every(([use, by]) => wasForAnother(use, by))
}

/** A link or an invite that was used is closed, and has one user, if a device is left that may see to that. */
export function checkGuests(world, log, final) {
  const { ledger } = world
  const kind = log.manifest.kind === 'account' ? 'link' : 'invite'
  for (const guest of final.credentials.filter((held) => held.kind === kind && final.stands(held))) {
    const uses = final.credentials.filter((use) => use.above === guest && final.stands(use))
    const mayClose = (held) => (kind === 'link' ? liesBeneath(guest, held) : manages(held.role, guest.role))
    if (uses.length === 0 || !honestIn(world, log, final).some(mayClose)) continue
    ok(!final.isLive(guest), `${nameOf(guest)} was used, and is still open`)
    const users = subjectsOf(uses.filter((use) => final.isLive(use)))
    ok(users.size <= 1, `${nameOf(guest)} ends with ${users.size} users`)
    const isMeant = (use) => !final.removalsOf(use).every((removal) => ledger.isHonest(removal))
    // The first user may have been removed on request by an admin whose removal, which alone kept that use, is now void.
    const wasFirstRemoved = final.credentials.some((use) => use.above === guest && wasAsked(ledger, use))
    if (users.size === 1 || wasFirstRemoved || uses.some(isMeant)) continue
    ok(wasClosedApart(ledger, log, guest, final), `${nameOf(guest)} ends with no user`)
  }
}

/** Every removal has reached each open store and is closed there, so that its targets' unseen writes are void. */
export function checkRemovalsEnded(world, store, finals) {
  const { workspace, devices } = world
  const [home, final] = [finals.get(workspace), finals.get(store)]
  const honest = honestIn(world, workspace, home)
  const isOpenAtWriter = ({ subject, role }) =>
    atLeast(role, 'write') &&
    devices.some((device) => device.person.key === subject && device.life.stores.has(store.cid))
  if (store !== workspace && !honest.some(isOpenAtWriter)) return
  const places = new Map(home.credentials.map((held) => [pathOf(held), held]))
  for (const held of final.credentials.filter((placed) => placed.kind === 'device' && final.stands(placed))) {
    const atHome = places.get(pathOf(held))
    const where = `${nameOf(held)} in "${store.manifest.name}"`
    ok(final.isLive(held) === (!!atHome && home.isLive(atHome)), `The workspace log disagrees on ${where}`)
    for (const removals of atLeast(held.role, 'write') ? restsOn(held).map((needed) => final.removalsOf(needed)) : []) {
      const isDue = removals.some((removal) => honest.some((own) => mayCutOff(own, removal)))
      ok(!isDue || !removals.every((removal) => final.isOpen(removal)), `The removal of ${where} is still open`)
    }
  }
}

/** A device that its account has removed has no right in the workspace, unless an app was told to remove it again. */
export function checkDevicesEnded(world, log, finals) {
  const [own, home] = [finals.get(log), finals.get(world.workspace)]
  const keepers = honestIn(world, log, own).filter(({ subject }) => home.acting(subject).length > 0)
  if (keepers.length === 0 || world.devices.some(({ reports }) => reports.some((text) => /Remove it again/.test(text))))
    return
  for (const held of home.live.filter(({ kind, account }) => kind === 'device' && account === log.manifest.owner))
    ok(
      own.live.some(({ id }) => id === held.id),
      `${nameOf(held)} is live in the workspace, and not in its account`,
    )
}

/** Whether the issuer of a removal had a write within reach: it and every relay had it, or it could fetch the store. */
function hadSeen({ ledger, relays, workspace }, { log, entry, device }, removal) {
  const { machine, time } = ledger.origins.get(removal.id)
  const isListed = [...workspace.entries.values()]
    .filter(({ storedAt }) => storedAt.get(device) <= entry.storedAt.get(device))
    .every((earlier) => ledger.knew(machine, earlier, time))
  const isOnDisk = [...log.entries.values()].some(({ storedAt }) => storedAt.has(machine))
  return isListed && [...relays, ...(isOnDisk ? [machine] : [])].every((holder) => ledger.knew(holder, entry, time))
}

/** Whether a statement is void by the rogue's removal, or by one whose issuer had not seen it. */
function isFairlyOmitted(ledger, placed, log, final) {
  const copies = [...ledger.homeOf(log).entries.values()].filter(({ id }) => id === placed.id)
  return final.omitting(placed).some((removal) => {
    const { machine, time } = ledger.origins.get(removal.id)
    const isSeen = (copy) => pathOf(copy) === pathOf(placed) && ledger.knew(machine, copy, time)
    return !ledger.isHonest(removal) || !copies.some(isSeen)
  })
}

/** The devices and members that a removed party was seen to add stay. */
export function checkCertificates({ ledger }, log, final) {
  for (const held of final.credentials.filter((placed) => !isGuest(placed) && !final.stands(placed))) {
    const isFair = chainOf(held).some((placed) => isFairlyOmitted(ledger, placed, log, final))
    ok(isFair, `${nameOf(held)} is void, although its remover had seen it`)
  }
}

/** Whether something excuses that a write does not count under a credential. */
function isExcused(world, write, credential, final) {
  const { ledger } = world
  if (chainOf(credential).some((placed) => isFairlyOmitted(ledger, placed, write.log, final))) return true
  return restsOn(credential)
    .flatMap((needed) => final.voiding(write.entry, needed))
    .some((removal) => {
      // Whoever may remove the writer of a cutoff, or finish that removal, may also void that cutoff.
      const againstCutoffs = final.cutoffs
        .filter((cutoff) => cutoff.removal === removal.id && !final.counts(cutoff))
        .flatMap((cutoff) => cutoff.acting.flatMap(restsOn).flatMap((needed) => final.voiding(cutoff, needed)))
      const acts = [removal, ...againstCutoffs].flatMap((one) => [
        one,
        ...final.cutoffsFor(one),
        ...final.completionsOf(one),
      ])
      return !acts.every((act) => ledger.isHonest(act)) || !hadSeen(world, write, removal)
    })
}

/** Whether a writer was removed by someone who had no entry of the writer's on top of its key's wrap. */
function hasLostItsWrap(world, { entry, device }, home) {
  const { ledger, workspace } = world
  const isUnseenBy = (pin, removal) => {
    const { machine, time } = ledger.origins.get(removal.id)
    return !ledger.knew(machine, pin, time)
  }
  const isLeftOut = (pin, held) =>
    isExcused(world, { log: workspace, entry: pin, device }, held, home) ||
    restsOn(held).some((needed) => home.removalsOf(needed).some((removal) => isUnseenBy(pin, removal)))
  const pins = [...workspace.entries.values()].filter((own) => isPinFor(entry, own))
  return pins.every((pin) => pin.acting.every((held) => isLeftOut(pin, held)))
}

/** An acknowledged write takes effect, unless the rogue voided it with a right to, or a remover had not seen it. */
export function checkWrites(world, finals) {
  for (const write of world.ledger.writes) {
    const { log, entry, device } = write
    const final = finals.get(log)
    const what = `The acknowledged write ${nameOf(entry)} of ${device.name} in "${log.manifest.name}"`
    ok(final.entries.includes(entry), `${what} is lost`)
    if (log.manifest.type === 'database' && isOperation(entry))
      ok(
        letsThrough(log.manifest.rules, entry.acting[0], operationOf(world, log, entry).value),
        `${what} breaks a rule`,
      )
    const isFair = final.counts(entry) || entry.acting.every((held) => isExcused(world, write, held, final))
    ok(isFair, `${what} is void, although its remover had seen it`)
    const home = finals.get(world.workspace)
    const keys = final.counts(entry) && readableKeys(world, log, home)
    if (!keys || keys.has(keyIdOf(entry))) continue
    ok(hasLostItsWrap(world, write, home), `${what} counts, and no member can read it`)
  }
}
