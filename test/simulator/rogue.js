// A peer that sees every entry ever stored, holds one member's stolen key, and follows no rule.
import { encode } from '@ipld/dag-cbor'
import { createEntry, signedMessage } from '../../dist/log/format/entry.js'
import { encodePack } from '../../dist/log/format/pack.js'
import { decodeMessage, encodeExtension, encodeMessage } from '../../dist/sync/link/messages.js'
import { cidOf, keysOf, payloadOf } from './model/contents.js'
import { binary } from './model/log.js'
import { OUTSIDER, PEOPLE } from './people.js'
import { TYPES } from './types.js'

/** Connects to a machine, makes the offers, sends the packs, lies in every answer, and passes nothing on. */
export function deliver(world, machine, log, packs, version = 1, offers = []) {
  const { random } = world
  const end = world.network.dial('rogue', `ws://${machine.name}`)
  const send = (message) => end.send(encodeMessage({ channel: 1, ...message }))
  let requests = 0
  const message = (bytes) => {
    const { type } = decodeMessage(bytes)
    if (['ask', 'pack', 'offer'].includes(type))
      send({ type: 'ack', request: requests++, bits: random.bytes(random.below(3)) })
    if (type !== 'state') return
    if (random.chance(0.4)) for (const pack of packs.toReversed()) send({ type: 'offer', pack })
    const sendPacks = () => {
      for (const pack of packs.splice(0)) send({ type: 'pack', pack })
    }
    for (const pack of offers) send({ type: 'offer', pack })
    if (offers.length > 0) world.clock.after(100, sendPacks)
    else sendPacks()
    if (random.chance(0.3)) send({ type: 'signal', hops: 0, bytes: Uint8Array.of(1, ...random.bytes(140)) })
  }
  end.listen({ message, closed() {} })
  const extension = version === 1 ? new Uint8Array() : encodeExtension({ time: 0, isRelay: false })
  send({ type: 'hello', oldest: 1, newest: version, peerId: 'rogue', extension })
  send({
    type: 'open',
    log,
    hops: 0,
    summary: { digest: binary(random.bytes(32)), count: random.below(9), heads: [] },
  })
  world.clock.after(200 + random.below(2000), () => end.close(1001, ''))
}

export class Rogue {
  constructor(world, stolen) {
    this.world = world
    this.random = world.random
    this.stolen = stolen
  }

  async visit(machine, plan) {
    const { random, world } = this
    const known = [...machine.disk.entriesOf(plan.cid).values()]
    const packs = []
    for (let left = 1 + random.below(3); left > 0; left--) packs.push(await this.#makePack(plan, known))
    deliver(world, machine, plan.log, packs)
  }

  async #makePack(plan, known) {
    const { random, stolen } = this
    const victim = random.pick(PEOPLE.filter((person) => person !== stolen))
    // Mostly the newest entries, and otherwise old ones, which backdates the child.
    const near = random.chance(0.5) ? known.slice(-3) : known
    const parents = random.shuffle(near).slice(0, random.chance(0.1) ? 0 : 1 + random.below(2))
    const data = (person, on = parents, fields = {}) =>
      this.#entry(plan, person, on, { ...this.#data(plan, person, known), ...fields })
    const act = (fields) => this.#entry(plan, stolen, parents, { kind: 1, payload: encode(fields) })
    const ruling = { role: random.pick(['admin', 'write', 'write', 'read']), id: Buffer.from(victim.key, 'latin1') }
    const tricks = {
      backdate: () => [this.#sign(plan, stolen, data(stolen))],
      flood: () => {
        const chain = [data(stolen)]
        while (chain.length < 6)
          chain.push(data(stolen, [chain.at(-1), ...(random.chance(0.3) ? known.slice(-1) : [])]))
        for (const { hash } of chain) plan.byRogue.add(hash)
        return [...chain.slice(0, -1), this.#sign(plan, stolen, chain.at(-1))]
      },
      grant: () => [this.#sign(plan, stolen, act({ op: 'grant', ...ruling }))],
      revokeFromTheStart: () => [this.#sign(plan, stolen, act({ op: 'revoke', ...ruling, keep: [] }))],
      keepAStranger: () => [this.#sign(plan, stolen, act({ op: 'revoke', ...ruling, keep: [cidOf(plan.log)] }))],
      malformedAct: () => [this.#sign(plan, stolen, act({ op: 'crown', ...ruling }))],
      wrongDepth: () => [this.#sign(plan, stolen, data(stolen, parents, { depth: 900 }))],
      beforeItsParent: () => [this.#sign(plan, stolen, data(stolen, parents, { time: 5 }))],
      withholdTheParent: () => [this.#sign(plan, stolen, data(stolen, [data(stolen)]))],
      outsider: () => [this.#sign(plan, OUTSIDER, data(OUTSIDER))],
      impersonate: () => [this.#sign(plan, stolen, this.#forged(plan, data(victim)))],
      vouchForAnother: () => {
        const below = this.#forged(plan, data(victim))
        return [below, this.#sign(plan, stolen, data(stolen, [below]))]
      },
    }
    if (plan.records.length > 0 && random.chance(0.2)) return random.pick(plan.records).pack
    return encodePack(await Promise.all(random.pick([tricks.backdate, tricks.flood, ...Object.values(tricks)])()))
  }

  #data(plan, { key: writer }, known) {
    const { random } = this
    const madeUp = [binary(random.bytes(32)), random.bytes(32)]
    const under = plan.isPrivate && (random.pick([...keysOf(this.stolen, plan.log, known)]) ?? madeUp)
    return {
      payload: payloadOf(TYPES[plan.type].operation(random), { log: plan.log, writer, nonce: random.bytes(12), under }),
    }
  }

  #entry(plan, person, parents, fields) {
    return createEntry(plan.log, {
      kind: 0,
      writer: person.key,
      nonce: binary(this.random.bytes(8)),
      time: Math.max(1000, ...parents.map(({ time }) => time)),
      depth: 1 + Math.max(0, ...parents.map(({ depth }) => depth)),
      parents: parents.map(({ hash }) => hash).sort(),
      ...fields,
    })
  }

  #forged(plan, entry) {
    plan.forged.add(entry.hash)
    return entry
  }

  async #sign(plan, { identity }, entry) {
    plan.byRogue.add(entry.hash)
    return { ...entry, signature: await identity.signer.sign(signedMessage(entry.hash)) }
  }
}
