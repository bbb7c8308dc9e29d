// Turns a table of entries into a store, so that a test can choose each entry's writer and parents.
import { Identity } from '../../../src/index.ts'
import { actBy, logOf, packBy, put } from '../forge.js'
import { startPeer } from '../world.js'
import { rawClient } from './wire.js'

/** The manifest lists these, but for the guest. */
const PEOPLE = ['owner', 'admin', 'otherAdmin', 'writer', 'member', 'guest']

/**
 * `history` names its entries, in the order in which a peer receives them. Each has its writer in `by` and its parents
 * in `after`. An entry puts its own name as a key, unless it has one of these:
 *
 *   grant: [role, person]      revoke: [role, person], which keeps `keep`, or else its parents      undo: name
 *
 * Resolves to the peer, its store, the code of each entry that was refused, and the name of each hash.
 */
export async function receive(history) {
  const people = Object.fromEntries(
    PEOPLE.map((name, index) => [name, Identity.fromSeed(new Uint8Array(32).fill(index))]),
  )
  const idsOf = (...names) => names.map((name) => people[name].id)
  const peer = await startPeer({ identity: people.owner })
  const accessController = {
    owner: idsOf('owner'),
    admin: idsOf('admin', 'otherAdmin'),
    write: idsOf('writer', 'member'),
  }
  const store = await peer.keyvalue('table', { accessController })
  const log = logOf(store)
  const client = await rawClient((await peer.listen()).url)
  await client.open(log)

  const entries = {}
  function accessOpOf({ grant, revoke, undo, after = [], keep = after }) {
    if (undo) return { op: 'undo', target: entries[undo].hash }
    if (!grant && !revoke) return undefined
    const [role, person] = grant ?? revoke
    const subject = people[person].signer.publicKey
    if (grant) return { op: 'grant', role, subject }
    return { op: 'revoke', role, subject, keep: keep.map((name) => entries[name].hash).sort() }
  }

  const refused = {}
  for (const [name, row] of Object.entries(history)) {
    const parents = (row.after ?? []).map((parent) => entries[parent])
    const accessOp = accessOpOf(row)
    const { entry, pack } = accessOp
      ? await actBy(people[row.by], log, parents, accessOp)
      : await packBy(people[row.by], log, parents, put(name, true))
    entries[name] = entry
    const answer = await client.push(pack)
    if (answer !== 'stored' && answer !== 'left out') refused[name] = answer
  }
  // Waits for the view to catch up with the log.
  await store.load()
  const names = new Map(Object.entries(entries).map(([name, { hash }]) => [hash, name]))
  return { peer, store, refused, names }
}
