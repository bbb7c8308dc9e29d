// One case: damages a copy of a template, and judges it only by what a user sees.
import assert from 'node:assert/strict'
import { cpSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { verify } from '../../dist/backup/index.js'
import { Identity, MemoryStorage, PlaitDB } from '../../dist/index.js'
import { createRelay } from '../../dist/relay/index.js'
import { seeded } from '../support/random.js'
import { harm } from './harm.js'
import { STORES } from './templates.js'

const NAMES = Object.keys(STORES)
const WAIT = { timeout: 10_000 }
/** The most writes that one record of the templates holds. */
const RECORD_WRITES = 135

export class Case {
  /** The DAMAGED errors that were emitted or thrown. */
  reports = []
  /** The most writes that were missing at once, by store. */
  lost = {}
  #running = []
  #unexpected = []

  constructor(seed, templates, scratch) {
    this.random = seeded(seed)
    this.role = this.random.pick(['peer', 'peer', 'relay'])
    this.stage = this.random.pick(['stopped', 'killed'])
    const moments = ['at rest', 'at rest', 'at rest', 'running', this.role === 'peer' ? 'shared' : 'at rest']
    this.moment = this.random.pick(moments)
    this.templates = templates
    this.scratch = scratch
    this.truth = JSON.parse(readFileSync(join(templates, 'truth.json'), 'utf8'))
  }

  /** `announce` is told of the damage before anything can abort on it. */
  async run(announce) {
    this.directory = this.#copy(`${this.role}-${this.stage}`)
    const damage = () => {
      // docs/storage.md says why the files of an import that was undone are left out for a killed process.
      const stages = ['older', 'running', ...(this.stage === 'stopped' ? ['importing'] : [])]
      const older = stages.map((stage) => join(this.templates, `${this.role}-${stage}`))
      this.harm = harm(this.random, this.directory, older, this.moment !== 'at rest')
      announce({ ...this.harm, where: `${this.role}, ${this.stage}, ${this.moment}` })
    }
    try {
      await (this.role === 'peer' ? this.#ofPeer(damage) : this.#ofRelay(damage))
      assert.deepEqual(this.#unexpected, [], 'errors other than DAMAGED')
      return this.#outcome()
    } finally {
      await this.#stopAll()
      rmSync(this.scratch, { recursive: true, force: true })
    }
  }

  #outcome() {
    const { file, kind } = this.harm
    const losses = Object.values(this.lost).filter(Boolean)
    const lostWrites = losses.reduce((total, count) => total + count, 0)
    const little = `too much is lost: ${JSON.stringify(this.lost)}`
    if (!['database', 'wal', 'shm'].includes(file)) assert.equal(lostWrites, 0, little)
    if (kind === 'flip') assert.ok(losses.length <= 1 && lostWrites <= RECORD_WRITES, little)
    if (kind === 'range') assert.ok(lostWrites < Object.values(this.truth.writes).flat().length * 0.9, little)
    return { outcome: lostWrites > 0 ? 'lost' : this.reports.length > 0 ? 'reported' : 'harmless', lostWrites }
  }

  #copy(template) {
    const path = join(this.scratch, template)
    cpSync(join(this.templates, template), path, { recursive: true })
    return path
  }

  #hear = (error) => {
    if (error.code === 'DAMAGED') this.reports.push(error.message)
    else this.#unexpected.push(`${error.code}: ${error.message}`)
  }

  async #stopAll() {
    for (const stop of this.#running.splice(0).reverse()) await stop()
  }

  async #peer(options, onError = this.#hear) {
    const peer = await PlaitDB.createInstance(options)
    peer.events.on('error', onError)
    this.#running.push(() => peer.stop())
    return peer
  }

  async #relay(directory) {
    const relay = await createRelay({ directory, port: 0 })
    relay.events.on('error', this.#hear)
    this.#running.push(() => relay.close())
    return relay
  }

  /** Nothing can stand in for a damaged key. Once that is reported, the user puts a copy back. */
  async #withKey(start) {
    const key = join(this.templates, `${this.role}-stopped`, 'identity.key')
    const before = this.reports.length
    try {
      const started = await start()
      if (readFileSync(key, 'utf8').includes(started.identity?.id ?? started.id)) return started
      // A lost key is reported from an immediate, which a timer could overtake.
      await new Promise((resolve) => setImmediate(resolve))
    } catch (error) {
      if (this.harm?.file !== 'identity.key') throw error
      this.#hear(error)
    }
    assert.ok(this.reports.length > before, 'the identity changed in silence')
    await this.#stopAll()
    cpSync(key, join(this.directory, 'identity.key'))
    return start()
  }

  /** Gives how many writes are missing. A write that was never made, or shows twice, is never excused. */
  #compare(name, store, when) {
    const [shown, written] = [STORES[name].read(store), this.truth.writes[name]]
    const strange = shown.filter((text, index) => !written.includes(text) || shown.indexOf(text) !== index)
    assert.equal(strange.length, 0, `${when}, ${name} shows "${strange[0]?.slice(0, 20)}" wrongly`)
    const missing = written.length - shown.length
    this.lost[name] = Math.max(this.lost[name] ?? 0, missing)
    return missing
  }

  async #inspect(peer, when, mustBeWhole = false) {
    const listed = (await peer.listStores()).map(({ address }) => address)
    assert.ok(!listed.includes(this.truth.dropped), `${when}, the dropped store is back`)
    const stores = {}
    for (const name of NAMES) {
      const store = await STORES[name].open(peer, name)
      stores[name] = store
      store.events.on('error', this.#hear)
      assert.equal(String(store.address), this.truth.addresses[name], `${when}, ${name} has another address`)
      const missing = this.#compare(name, store, when)
      if (store.damage) this.#hear(store.damage)
      assert.ok(store.damage || missing === 0, `${when}, ${name} lacks ${missing} writes in silence`)
      const isReported = this.reports.some((message) => message.includes(store.address.root))
      assert.ok(isReported || listed.includes(String(store.address)), `${when}, ${name} is not listed`)
      assert.ok(!mustBeWhole || !store.damage, `${when}, ${name} is still damaged`)
    }
    return stores
  }

  /** A snapshot hides the loss of the records that it covers, until they are asked for. */
  async #readHistory(name, store) {
    const hashes = []
    try {
      for await (const { hash } of store.history()) hashes.push(hash)
    } catch (error) {
      return this.#hear(error)
    }
    assert.equal(new Set(hashes).size, hashes.length, `the history of ${name} repeats an entry`)
    if (!store.damage) assert.equal(hashes.length, this.truth.writes[name].length, `the history of ${name}`)
  }

  async #write(name, store) {
    const text = `${name} ${this.truth.writes[name].length}`
    await STORES[name].write(store, text)
    this.truth.writes[name].push(text)
  }

  async #ofPeer(damage) {
    const { random, moment, directory } = this
    const start = () => this.#peer({ directory, shared: moment === 'shared' })
    if (moment === 'at rest') damage()
    let peer = await this.#withKey(start)
    if (moment !== 'at rest') {
      const first = await STORES.counter.open(moment === 'shared' ? await start() : peer, 'counter')
      first.events.on('error', this.#hear)
      await this.#write('counter', first)
      damage()
      await this.#write('counter', first)
    }
    const stores = await this.#inspect(peer, 'at first')
    for (const name of NAMES) {
      if (random.chance(0.5)) await this.#readHistory(name, stores[name])
      if (name === 'counter' || stores[name].damage || random.chance(0.3)) await this.#write(name, stores[name])
    }
    // What a running process has in memory hides damage from it.
    if (moment !== 'at rest') {
      await this.#stopAll()
      peer = await this.#withKey(start)
      await this.#inspect(peer, 'after a restart')
    }
    const found = (await verify(peer)).flatMap(({ problems }) => problems)
    this.reports.push(...found.map(({ message }) => message))
    const hasPeer = random.chance(0.5)
    if (found.length > 0) {
      await this.#inspect(peer, 'after a check')
      if (hasPeer) await peer.connect((await this.#relay(this.#copy('relay-stopped'))).url, WAIT)
      const repaired = await verify(peer, { repair: true, timeout: hasPeer ? 5000 : 1 })
      // No peer has the writes that this case has made.
      const left = repaired.filter(({ address }) => moment === 'at rest' || address !== this.truth.addresses.counter)
      if (hasPeer && moment === 'at rest')
        assert.deepEqual(
          left.flatMap(({ problems }) => problems),
          [],
          'repair',
        )
    }
    await this.#stopAll()
    await this.#inspect(
      await this.#withKey(start),
      'in the end',
      found.length === 0 || (hasPeer && moment === 'at rest'),
    )
  }

  /** What a new device gets from the relay. Gives how many writes are missing. */
  async #fetch(relay, when) {
    const identity = await Identity.import(readFileSync(join(this.templates, 'peer-stopped/identity.key'), 'utf8'))
    // With the manifests, it need not wait for one that the relay has lost.
    const storage = new MemoryStorage()
    for (const [root, bytes] of Object.entries(this.truth.manifests)) await storage.create(root, Uint8Array.from(bytes))
    const onError = (error) => error.code === 'NOT_HOSTED' || this.#hear(error)
    const device = await this.#peer({ storage, identity, peers: [relay.url] }, onError)
    const fetch = async (name) => {
      const store = await device.open(this.truth.addresses[name])
      store.events.on('error', this.#hear)
      await store.synced(WAIT)
      return this.#compare(name, store, when)
    }
    const missing = (await Promise.all(NAMES.map(fetch))).reduce((total, count) => total + count)
    assert.ok(missing === 0 || this.reports.length > 0, `${when}, the relay lacks ${missing} writes in silence`)
    const removed = await device.open(this.truth.dropped)
    await assert.rejects(removed.synced(WAIT), /removed this store/, 'the removed store is back')
    await device.stop()
    return missing
  }

  async #ofRelay(damage) {
    const start = () => this.#relay(this.directory)
    if (this.moment === 'at rest') damage()
    let relay = await this.#withKey(start)
    if (this.moment !== 'at rest') {
      damage()
      await this.#fetch(relay, 'while it runs')
      await this.#stopAll()
      relay = await this.#withKey(start)
    }
    const missing = await this.#fetch(relay, 'at first')
    const owner = await this.#peer({ directory: this.#copy('peer-stopped'), peers: [relay.url] })
    for (const name of missing > 0 ? NAMES : ['counter']) {
      const store = await STORES[name].open(owner, name)
      await this.#write(name, store)
      await store.synced(WAIT)
    }
    await this.#stopAll()
    assert.equal(await this.#fetch(await start(), 'in the end'), 0, 'the relay was not refilled')
    // A relay serves nothing that builds on a lost entry, so what it lacks says little of what it has lost.
    this.lost = missing > 0 ? { all: 1 } : {}
  }
}
