// Who can read what honest devices write. It goes by the boxes in wraps, so it does not ask the product what it holds.
import { ok } from 'node:assert'
import { keyIdOf } from '../../model/contents.js'
import { isOperation, isPinFor } from './contents.js'
import { nameOf } from './replicas.js'

/** Whether a key is owed keys: any, or with `accounts` those of that list. */
function isReader(view, key, accounts) {
  const isListed = (account) => accounts.length === 0 || accounts.includes(account)
  if (key === view.manifest.owner && isListed(key)) return true
  return view.credentials.some((held) => held.subject === key && isListed(held.account) && view.isLive(held))
}

/** An honest device gives a key only to those who are owed it, by the statements that it has. */
function checkWraps(ledger, home) {
  for (const wrap of home.entries.values()) {
    if (wrap.op !== 'keys' || !ledger.isHonest(wrap)) continue
    const before = home.viewBefore(wrap)
    const isOwed = (key) => isReader(before, key, wrap.accounts)
    ok(wrap.holders.every(isOwed), `${nameOf(wrap)} gives a key to someone who is removed or not listed`)
  }
}

/**
 * Whoever is no reader by what a writer knew gets its key only later, from someone who knows of the same removals. A
 * member who is dishonest can pass on a key in any case, so the rogue's wraps matter only if the writer had them.
 */
function checkKey({ ledger }, home, entry, { known, held }, accounts) {
  const wraps = [...home.entries.values()].filter(({ keys }) => keys?.includes(keyIdOf(entry)))
  // A removal that the writer has since found to be void asks for no new key, and peers are no longer sent it.
  const removals = known.removals.filter((removal) => held.stands(removal))
  for (const wrap of wraps) {
    const isKnown = known.entries.includes(wrap)
    if (!isKnown && !ledger.isHonest(wrap) && wrap !== wraps[0]) continue
    ok(String(wrap.accounts) === String(accounts), `${nameOf(entry)} is under a key of another list of members`)
    if (!isKnown && removals.every((removal) => wrap.past.has(removal))) continue
    const isOwed = (key) => isReader(known, key, accounts) || isReader(held, key, accounts)
    ok(wrap.holders.every(isOwed), `${nameOf(entry)} is under a key that someone has who is removed or not listed`)
  }
}

export function checkSecrecy(world) {
  const { ledger } = world
  for (const home of [world.workspace, ...ledger.logsOf('account')]) checkWraps(ledger, home)
  for (const { log, entry, device, calledAt } of ledger.writes.filter((write) => isOperation(write.entry))) {
    const home = ledger.homeOf(log)
    const viewOf = (test) => home.viewOf([...home.entries.values()].filter(test).map(({ hash }) => hash))
    const known = viewOf((other) => ledger.knew(device, other, calledAt))
    const held = viewOf(({ storedAt }) => storedAt.get(device) <= entry.storedAt.get(device))
    checkKey(world, home, entry, { known, held }, log.manifest.members)
    ok(
      held.entries.some((own) => isPinFor(entry, own)),
      `${device.name} wrote ${nameOf(entry)} before it built on the key's wrap`,
    )
  }
}
