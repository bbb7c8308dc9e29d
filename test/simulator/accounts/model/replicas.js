// Replicas agree with the model: each on its own entries at any moment, and all on the same ones in the end.
import { deepStrictEqual, ok } from 'node:assert'
import { cidOf, keyIdOf } from '../../model/contents.js'
import { heldBy } from '../ledger.js'
import { STORES } from '../stores.js'
import { contentsOf, isOperation, readableKeys } from './contents.js'
import { hex } from './format.js'
import { atLeast } from './membership.js'

export const nameOf = ({ kind, op, hash }) => `${kind ?? op} ${`${cidOf(hash)}`.slice(7, 13)}`

/** The void entries of an open log are those that the model finds among the same entries. */
export function checkVoid(device, log) {
  const state = device.replicaOf(log)?.log.state
  const hashes = device.disk.entriesOf(log.cid)
  if (state?.end !== hashes.size || device.life.checked.get(log) === state.end) return
  device.life.checked.set(log, state.end)
  const held = heldBy(device, log)
  deepStrictEqual(
    held.entries.filter((_, position) => state.isVoid(position)).map(nameOf),
    held.entries.filter((entry) => !held.counts(entry)).map(nameOf),
    `${device.name} and the model differ on what is void in "${log.manifest.name}"`,
  )
}

export function checkConverged({ devices, relays }, log, final) {
  const { shared } = final
  const open = devices.filter((device) => device.replicaOf(log))
  for (const machine of new Set([...open, ...relays.filter((relay) => open.some(({ peers }) => peers[0] === relay))])) {
    const held = machine.disk.entriesOf(log.cid)
    const lacked = [...shared].filter(({ hash }) => !held.has(hash)).map(nameOf)
    ok(lacked.length === 0, `${machine.name} lacks ${lacked} in "${log.manifest.name}"`)
  }
  for (const device of open) checkVoid(device, log)
}

/** What any reader of a store can read, all of them can. */
async function checkContents(world, device, store, finals) {
  const opened = device.life.stores.get(store.cid)
  const keys = readableKeys(world, store, finals.get(world.workspace))
  const isRead = (entry) => keys.has(keyIdOf(entry))
  deepStrictEqual(
    await world.settle(Promise.resolve(STORES[store.manifest.type].read(opened))),
    contentsOf(world, device, store, finals.get(store).ordered.filter(isOperation).filter(isRead)),
    `${device.name} and the model differ on what "${store.manifest.name}" holds`,
  )
}

/** What the app of a device is shown. `finals` has a view of all entries for each log. */
export async function checkApp(world, device, finals) {
  const { account, team, stores } = device.life
  const { ledger, workspace } = world
  const own = finals.get(ledger.logsOf('account').find(({ manifest }) => hex(manifest.owner) === account.id))
  const devices = own.live.filter(({ kind }) => kind === 'device').map(({ subject }) => hex(subject))
  const listed = (await world.settle(account.devices())).map(({ id }) => id)
  deepStrictEqual(new Set(listed), new Set(devices), `${device.name} and the model differ on the account's devices`)
  if (!team) return
  const final = finals.get(workspace)
  const credential = final.acting(device.person.key).find(({ kind }) => kind === 'device')
  ok(team.role === (credential?.role ?? null), `${device.name} has the role ${team.role}, and not ${credential?.role}`)
  const roles = {}
  for (const { kind, account: key, role } of final.live) {
    const isMember = kind === 'member' || (kind === 'device' && role === 'owner')
    if (isMember && !atLeast(roles[hex(key)], role)) roles[hex(key)] = role
  }
  const members = Object.fromEntries((await world.settle(team.members())).map(({ id, role }) => [id, role]))
  deepStrictEqual(members, roles, `${device.name} and the model differ on the members`)
  if (!credential || device.isStolen) return
  for (const store of ledger.logsOf('store').filter(({ cid }) => stores.has(cid))) {
    const { members: limit } = store.manifest
    if (limit.length === 0 || limit.includes(credential.account)) await checkContents(world, device, store, finals)
  }
}
