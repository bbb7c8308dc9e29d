import { startPeer, startRelay } from './world.js'

/**
 * One store, open on several peers that meet at a relay. The first name is its owner, and `roles` gives the others.
 * Each member has `peer`, `id`, `store`, and `leave()` and `come()` to go offline and back.
 */
export async function team(roles, { type = 'keyvalue', relay: relayOptions, peer: peerOptions, ...options } = {}) {
  const relay = await startRelay(relayOptions)
  const members = {}
  for (const name of Object.keys(roles)) {
    const peer = await startPeer({ peers: [relay.url], ...peerOptions?.(name) })
    members[name] = {
      peer,
      id: peer.identity.id,
      leave: () => peer.hangUp(relay.url),
      come: () => peer.connect(relay.url),
    }
  }
  const all = Object.values(members)
  const ids = (role) => Object.keys(roles).flatMap((name) => (roles[name] === role ? [members[name].id] : []))
  const accessController = { owner: ids('owner'), admin: ids('admin'), write: ids('write') }
  const { address } = await all[0].peer.create('team', type, { accessController, ...options })
  for (const member of all) member.store = await member.peer.open(address)
  /** Syncs the given members in turn, twice, so that each has what any of them had. */
  const sync = async (...some) => {
    const chosen = some.length > 0 ? some : all
    for (const { store } of [...chosen, ...chosen]) await store.synced()
  }
  return { ...members, relay, address, sync }
}
