// What a workspace's stores hold, from docs/format.md and node:crypto alone.
import { hkdfSync } from 'node:crypto'
import { decode } from 'cborg'
import { replayCollections } from '../../model/collections.js'
import { cidOf, keyIdOf, keysOf, tag, unseal } from '../../model/contents.js'
import { heldBy } from '../ledger.js'
import { hex } from './format.js'
import { letsThrough } from './write-rules.js'

export const isOperation = ({ op, payload }) => op === 'data' && payload.length > 0

/** Whether an entry of a workspace log is by the writer of a store's entry, and is or builds on a wrap of its key. */
export const isPinFor = (written, entry) =>
  entry.writer === written.writer && [entry, ...entry.past].some(({ keys }) => keys?.includes(keyIdOf(written)))

/** The key of a store, if any device of the world was ever given the one that it is derived from. */
export function storeKeyOf({ workspace, devices, secrets }, store, id) {
  for (const wrap of secrets.has(id) ? [] : workspace.entries.values()) {
    const reader = wrap.keys?.includes(id) && devices.find(({ person }) => wrap.holders.includes(person.key, 1))
    if (!reader || secrets.has(id)) continue
    for (const key of keysOf(reader.person, workspace.manifest.id, [{ ...wrap, kind: 1 }])) secrets.set(...key)
  }
  return secrets.has(id)
    ? Buffer.from(hkdfSync('sha256', secrets.get(id), '', tag('store key', store.manifest.id), 32))
    : undefined
}

/** Gives nothing for an entry under a key that no device was given. */
export function operationOf(world, store, entry) {
  const secret = !entry.operation && storeKeyOf(world, store, keyIdOf(entry))
  if (secret) {
    const plain = unseal(secret, entry.payload.subarray(33), tag('data', store.manifest.id + entry.writer))
    const [, key, value] = decode(Uint8Array.from(plain))
    entry.operation = { key, value }
  }
  return entry.operation
}

/** The ids of the keys for a store that some device has been given which may still read it. */
export function readableKeys({ devices, workspace }, { manifest: { members } }, home) {
  const isReader = ({ kind, account }) => kind === 'device' && (members.length === 0 || members.includes(account))
  const readers = devices.filter((device) => device.life.team && home.acting(device.person.key).some(isReader))
  const given = (device) =>
    heldBy(device, workspace).entries.filter(
      ({ holders, accounts }) => holders?.includes(device.person.key, 1) && String(accounts) === String(members),
    )
  return readers.length > 0 ? new Set(readers.flatMap(given).flatMap(({ keys }) => keys)) : undefined
}

/** An eventlog's list goes by the writer's key, and names no account if the log has that key in several. */
function listedAccountOf({ credentials }, { writer, acting: [{ account }] }) {
  const isInOther = (held) => held.kind === 'device' && held.subject === writer && held.account !== account
  return credentials.some(isInOther) ? undefined : hex(account)
}

/** What a store shows to a device that can read these entries. */
export function contentsOf(world, device, store, entries) {
  const { type, rules } = store.manifest
  const held = heldBy(device, store)
  const read = (entry) => operationOf(world, store, entry)
  if (type === 'eventlog')
    return entries.map((entry) => [`${cidOf(entry.hash)}`, listedAccountOf(held, entry), read(entry).value])
  const allowed = entries.filter((entry) => letsThrough(rules, entry.acting[0], read(entry).value))
  return replayCollections(allowed.map(read)).map(([collection, , doc]) => [collection, doc])
}
