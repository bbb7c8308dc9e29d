// A peer that sees every entry ever stored, and signs whatever it likes with the keys that it has: those of stolen
// devices, sometimes their account's, those of links that it has overheard, and a few of its own.
import { encode } from '@ipld/dag-cbor'
import { wrap } from '../../../dist/access/keys/wrapping.js'
import { encodeAccessOp } from '../../../dist/access/ops.js'
import { decodeLink } from '../../../dist/accounts/links.js'
import { Identity } from '../../../dist/index.js'
import { createEntry, signedMessage } from '../../../dist/log/format/entry.js'
import { encodePack } from '../../../dist/log/format/pack.js'
import { bytes, payloadOf, tag } from '../model/contents.js'
import { binary } from '../model/log.js'
import { OUTSIDER, PEOPLE } from '../people.js'
import { deliver } from '../rogue.js'
import { heldBy } from './ledger.js'
import { operationOf, storeKeyOf } from './model/contents.js'
import { decodeStatement, isAboutAccount, isRemoval, KINDS, opOf, signedPartOf } from './model/format.js'
import { chainOf, isDeviceOrLink, liesBeneath, manages } from './model/membership.js'
import { STORES } from './stores.js'

const ANYONE = Identity.fromSeed(new Uint8Array(32)).signer

export class Rogue {
  /** Its signers, by public key. */
  #keys = new Map([OUTSIDER, PEOPLE.at(-1)].map(({ key, identity }) => [key, identity.signer]))

  constructor(world) {
    this.world = world
    this.random = world.random
  }

  steal(device) {
    const { world, random } = this
    world.trace?.('the rogue steals', device.name)
    device.isStolen = true
    this.#take(device.person.identity)
    const phrase = world.phrases.get(device.life.account.id)
    if (phrase && phrase !== world.ownerPhrase && random.chance(0.3))
      world.expect(
        Identity.fromPhrase(phrase).then((identity) => this.#take(identity)),
        [],
      )
  }

  overhear(device, link) {
    const identity = Identity.fromSeed(decodeLink(link).seed)
    if (device.isStolen || this.random.chance(0.1)) this.#take(identity)
  }

  #take({ signer }) {
    this.#keys.set(signer.publicKey, signer)
  }

  /** Plays one trick in one log of one machine. */
  async visit() {
    const { world, random } = this
    const { ledger, workspace, relays, machines } = world
    const isOwn = ({ subject }) => this.#keys.has(subject)
    const accounts = ledger.logsOf('account').filter(({ entries }) => [...entries.values()].some(isOwn))
    const stores = ledger.logsOf('store')
    const log = random.pick([workspace, workspace, ...stores, ...stores, ...accounts])
    const machine = random.pick([...relays, ...machines.filter(({ isListening }) => isListening)])
    const held = heldBy(machine, log)
    const home = ledger.homeOf(log)
    const everything = home.viewOf(home.entries.keys())
    const own = everything.credentials.filter(isOwn)
    const likely = own.filter((credential) => credential.kind === 'device' && everything.stands(credential))
    const credential = random.pick(likely.length > 0 && random.chance(0.7) ? likely : own)
    if (!credential || held.entries.length === 0) return
    const tricks = log.manifest.kind === 'store' ? [this.#data, this.#data, this.#data] : [this.#issue, this.#wrap]
    const trick = random.pick([...tricks, this.#issue, this.#issue, this.#cutOff, this.#copy])
    const context = { log, held, everything, credential, pack: new Map() }
    await trick.call(this, context)
    world.trace?.('the rogue sends', trick.name, 'to', machine.name, 'in', log.manifest.name, 'as', credential.kind)
    if (context.pack.size > 0) deliver(world, machine, log.manifest.id, [encodePack([...context.pack.values()])], 2)
  }

  async #add({ log, pack }, signer, parents, fields) {
    const entry = createEntry(log.manifest.id, {
      kind: 1,
      writer: signer.publicKey,
      nonce: binary(this.random.bytes(8)),
      time: Math.max(1000, ...parents.map(({ time }) => time)),
      depth: 1 + Math.max(0, ...parents.map(({ depth }) => depth)),
      parents: [...new Set(parents.map(({ hash }) => hash))].sort(),
      ...fields,
    })
    if (signer !== ANYONE) this.world.ledger.byRogue.add(entry.hash)
    pack.set(entry.hash, { ...entry, signature: await signer.sign(signedMessage(entry.hash)) })
    return entry
  }

  /** Puts each statement beneath the one before, and gives the last entry. */
  async #place(context, statements, lastFields) {
    let above
    for (const statement of statements) {
      const payload = encode({ op: opOf(statement), body: statement.body })
      const fields = { nonce: '\0'.repeat(8), time: 0, payload, ...(statement === statements.at(-1) && lastFields) }
      above = await this.#add(context, ANYONE, above ? [above] : [], fields)
    }
    return above
  }

  /** Its credential, and new or old entries. Mostly those have not seen a removal that ends it. */
  async #parents(context) {
    const { random } = this
    const { log, held, credential } = context
    const isBefore = (entry) => !entry.id && log.viewBefore(entry).acting(credential.subject).length > 0
    const usable = random.chance(0.85) ? held.entries.filter(isBefore) : held.entries
    const near = random.chance(0.7) ? usable.slice(-2) : usable
    return [await this.#place(context, chainOf(credential)), ...random.shuffle(near).slice(0, random.below(3))]
  }

  /** Copies any statement at once, which an honest device does only when the time has come. */
  #copy(context) {
    const { statements } = context.everything
    return this.#place(
      context,
      chainOf(this.random.pick([...statements, ...statements.filter(({ subject }) => !subject)])),
    )
  }

  #claim({ held, everything, credential }) {
    const { random } = this
    const { credentials, statements } = everything
    const some = (placed, most) => [...new Set(random.shuffle(placed).map(({ id }) => id))].slice(0, most)
    const endsWriter = (removal) =>
      credentials.some(
        (target) => ['device', 'member'].includes(target.kind) && everything.removalsOf(target).includes(removal),
      )
    const open = everything.removals.filter((removal) => endsWriter(removal) && held.isOpen(removal))
    const usual = { link: 'device', invite: 'member' }[credential.kind] ?? (open.length > 0 && 'completion')
    const kind = usual && random.chance(0.7) ? usual : random.pick([...KINDS, 'device', 'completion', 'device removal'])
    const isInReach = (target) =>
      kind === 'device removal'
        ? target.account === credential.account || liesBeneath(target, credential)
        : !isDeviceOrLink(target) && (manages(credential.role, target.role) || random.chance(0.5))
    return {
      kind,
      subject: random.pick(random.chance(0.75) ? [...this.#keys.keys()] : credentials.map(({ subject }) => subject)),
      role: random.pick(['admin', 'write', 'read', credential.role === 'owner' ? 'admin' : credential.role]),
      expires: random.pick([5, 2 ** 42]),
      targets: some(random.chance(0.8) ? credentials.filter(isInReach) : credentials, 1 + random.below(2)),
      listed: some(statements, random.pick([0, 3, 99])),
      removal: some(open.length > 0 ? open : statements.filter(isRemoval), 1)[0] ?? credential.id,
    }
  }

  /** Any claim under its credential, whether or not that gives the right. One in three is also forged or misplaced. */
  async #issue(context) {
    const { random, world } = this
    const { log, everything, credential } = context
    const other = random.pick(everything.credentials)
    const flaw = random.chance(0.33) && random.pick(['issuer', 'parent', 'parent', 'context', 'header'])
    const above = flaw === 'issuer' ? other : credential
    const claim = this.#claim(context)
    const named = flaw === 'context' ? other : above
    const membership = named.kind === 'invite' ? named : named.membership
    const signedPart = signedPartOf({
      ...claim,
      context: isAboutAccount(claim) ? (named.account ?? named.subject) : (membership?.id ?? log.manifest.workspace),
      issuer: above.subject,
      under: isDeviceOrLink(above) ? above.id : undefined,
      nonce: binary(random.bytes(8)),
    })
    const signer = this.#keys.get(credential.subject)
    const signatures = [await signer.sign(tag('statement', signedPart))]
    if (claim.kind === 'device')
      signatures.push(await (this.#keys.get(claim.subject) ?? signer).sign(tag('device', signedPart)))
    const statement = decodeStatement(Uint8Array.from(Buffer.concat([bytes(signedPart), ...signatures])))
    world.ledger.byRogue.add(statement.id)
    world.trace?.('the rogue signs', claim.kind, flaw || '')
    if (claim.kind === 'completion')
      await this.#place(context, chainOf(everything.statements.find(({ id }) => id === claim.removal)))
    const chain = [...chainOf(flaw === 'parent' ? other : above), statement]
    await this.#place(context, chain, flaw === 'header' && random.pick([{ time: 7 }, { nonce: 'not zero' }]))
  }

  async #cutOff(context) {
    const { random } = this
    const removal = random.pick(context.everything.statements.filter(isRemoval))
    if (!removal) return
    const parents = await this.#parents(context)
    if (random.chance(0.9)) parents.push(await this.#place(context, chainOf(removal)))
    const payload = encode({ op: 'cutoff', body: bytes(removal.id) })
    await this.#add(context, this.#keys.get(context.credential.subject), parents, { payload })
  }

  /** Offers a key of its own to everyone or to a list, often with a box for someone who should have none. */
  async #wrap(context) {
    const { random, world } = this
    const { log, everything, credential } = context
    const lists = world.ledger
      .logsOf('store')
      .flatMap(({ manifest: { members } }) => (members.length > 0 ? [members] : []))
    const accounts = random.chance(0.6) ? (random.pick(lists) ?? [log.manifest.owner]) : undefined
    const meant = everything.live.filter(({ account }) => !accounts || accounts.includes(account))
    const more = random.pick([[], [OUTSIDER.key], everything.credentials.map(({ subject }) => subject)])
    const readers = [...new Set([...meant.map(({ subject }) => subject), ...more])]
    const origin = { log: log.manifest.id, writer: credential.subject }
    const [op] = wrap({ randomBytes: random.bytes }, origin, [random.bytes(32)], readers, accounts)
    if (!op) return
    const payload = encodeAccessOp(op)
    await this.#add(context, this.#keys.get(credential.subject), await this.#parents(context), { payload })
  }

  /** Writes under a key that an honest device has used in the store, if its own key was given that. */
  async #data(context) {
    const { random, world } = this
    const { log, held, everything, credential } = context
    const { id, type } = log.manifest
    const writer = credential.subject
    const data = held.entries.filter(({ op, payload }) => op === 'data' && payload.length > 0)
    const isGiven = (key) =>
      everything.entries.some(({ keys, holders }) => keys?.includes(key) && holders.includes(writer))
    const key = random.pick(data.map(({ payload }) => binary(payload.subarray(1, 33))).filter(isGiven))
    const under = key ? [key, storeKeyOf(world, log, key)] : [binary(random.bytes(32)), random.bytes(32)]
    const steps = type === 'database' ? data.flatMap((entry) => operationOf(world, log, entry)?.value[2] ?? []) : []
    const ids = steps.flatMap(([collection, named]) => named.map((one) => [collection, one]))
    const accounts = everything.credentials.flatMap(({ account }) => account ?? [])
    let parents = await this.#parents(context)
    for (let left = type === 'database' ? 6 : 1; left > 0; left--) {
      const operation = STORES[type].forge(random, credential.account ?? writer, accounts, ids)
      const payload = payloadOf(operation, { log: id, writer, nonce: random.bytes(12), under })
      parents = [await this.#add(context, this.#keys.get(writer), parents, { kind: 0, payload })]
    }
  }
}
