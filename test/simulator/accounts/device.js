import { Account, Workspace } from '../../../dist/accounts/index.js'
import { PlaitDB } from '../../../dist/index.js'
import { Machine } from '../nodes.js'

export const WAIT = { timeout: 20_000 }

/** A machine with an app that uses accounts. Its `life` has the `peer`, and the `account` once there is one. */
export class Device extends Machine {
  expectedErrors = ['CLOCK_SKEW', 'ACCESS_DENIED', 'INVITE_USED', 'ALREADY_EXISTS']
  /** Its app goes on running, and the rogue has its key. */
  isStolen = false
  /** The messages of all errors that its peer has emitted. */
  reports = []

  constructor(world, name, peers, person) {
    super(world, name, peers)
    this.person = person
    /** If so, its links name it as well as its relay, and joiners connect to both. */
    this.isListening = world.random.chance(0.15)
  }

  async boot(life, options) {
    const peer = await PlaitDB.createInstance({ ...options, identity: this.person.identity, peerId: this.name })
    if (this.isListening) await peer.listen()
    life.close = () => peer.stop()
    this.watch(peer.events)
    peer.events.on('error', ({ message }) => this.reports.push(message))
    const pause = () => new Promise((resolve) => options.runtime.setTimer(500, resolve))
    const open = () =>
      Account.open(peer).catch((error) =>
        error.code === 'STORAGE_FAILED' ? pause().then(open) : Promise.reject(error),
      )
    Object.assign(life, { account: await open(), peer, stores: new Map(), checked: new Map() })
  }

  /** The world's workspace. It rejects if this device's account is not in it. */
  async team(life = this.life) {
    life.team ??= await Workspace.open(life.account, this.world.address, WAIT)
    return life.team
  }

  /** Notes a store that the app has opened. */
  follow(life, store) {
    if (life.stores.get(store.address.root) === store) return store
    life.stores.set(store.address.root, store)
    // An entry that breaks a write rule is reported too, without a peer.
    store.events.on('rejected', (_, error, peerId) => peerId && this.rejected(error, peerId))
    store.events.on('write', (_, hash) => Object.assign(life, { lastWrite: hash }))
    return store
  }

  /** The product's replica of a log, if that is open. */
  replicaOf({ cid }) {
    const replica = this.life?.peer?.openStores.replicaOf(cid)
    return replica?.isClosed ? undefined : replica
  }
}
