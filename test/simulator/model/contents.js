// The model's reading of payloads: keys, encryption and each type, from docs/format.md and node:crypto alone.
import {
  createCipheriv,
  createDecipheriv,
  createHash,
  createPrivateKey,
  createPublicKey,
  diffieHellman,
  hkdfSync,
} from 'node:crypto'
import { decode, encode } from 'cborg'
import { CID } from 'multiformats/cid'
import { replayCollections } from './collections.js'
import { actOf, binary } from './log.js'

export const bytes = (text) => Buffer.from(text, 'latin1')
export const tag = (purpose, context) => bytes(`plaitdb/${purpose}/1\0${context}`)
export const cidOf = (hash) => CID.decode(bytes(`\x01\x71\x12\x20${hash}`))

export function unseal(key, sealed, bound) {
  try {
    const decipher = createDecipheriv('aes-256-gcm', key, sealed.subarray(0, 12)).setAAD(bound)
    decipher.setAuthTag(sealed.subarray(-16))
    return Buffer.concat([decipher.update(sealed.subarray(12, -16)), decipher.final()])
  } catch {
    return undefined
  }
}

const exchangeKeys = new Map()

function agree({ seed, key }, ephemeral) {
  if (!exchangeKeys.has(key)) {
    const scalar = createHash('sha512').update(seed).digest().subarray(0, 32)
    const der = Buffer.concat([Buffer.from('302e020100300506032b656e04220420', 'hex'), scalar])
    exchangeKeys.set(key, createPrivateKey({ key: der, format: 'der', type: 'pkcs8' }))
  }
  const x = Buffer.from(ephemeral).toString('base64url')
  const publicKey = createPublicKey({ key: { kty: 'OKP', crv: 'X25519', x }, format: 'jwk' })
  return diffieHellman({ privateKey: exchangeKeys.get(key), publicKey })
}

/** The keys that a person can unwrap from these entries, by id. */
export function keysOf(person, log, entries) {
  const keys = new Map()
  for (const entry of entries) {
    const act = actOf(entry)
    const [, box] = act?.boxes?.find(([to]) => binary(to) === person.key) ?? []
    if (!box || act.keys.every((id) => keys.has(binary(id)))) continue
    const boxKey = hkdfSync(
      'sha256',
      agree(person, act.ephemeral),
      '',
      tag('box', binary(act.ephemeral) + person.key),
      32,
    )
    const plain = unseal(Buffer.from(boxKey), box, tag('keys', log + entry.writer))
    for (let start = 0; start < plain?.length; start += 32) {
      const key = plain.subarray(start, start + 32)
      keys.set(
        binary(
          createHash('sha256')
            .update(tag('key', binary(key)))
            .digest(),
        ),
        key,
      )
    }
  }
  return keys
}

export const keyIdOf = ({ payload }) => binary(payload.subarray(1, 33))

/** A payload as a writer would make it, under `[id, key]` if one is given. */
export function payloadOf(operation, { log, writer, nonce, under }) {
  const plain = encode(operation)
  if (!under) return Uint8Array.from([0, ...plain])
  const cipher = createCipheriv('aes-256-gcm', under[1], nonce).setAAD(tag('data', log + writer))
  return Uint8Array.from([
    0,
    ...bytes(under[0]),
    ...nonce,
    ...cipher.update(plain),
    ...cipher.final(),
    ...cipher.getAuthTag(),
  ])
}

export const REPLAY = {
  counter: (operations) => operations.reduce((sum, { value }) => sum + value, 0),
  eventlog: (operations) => operations.map(({ hash, value }) => [hash, value]),
  feed(operations) {
    const removed = new Set(operations.filter(({ op }) => op === 'DEL').map(({ value }) => value))
    return REPLAY.eventlog(operations.filter(({ op, hash }) => op === 'ADD' && !removed.has(hash)))
  },
  keyvalue(operations) {
    const state = {}
    for (const { op, key, value } of operations) {
      if (op === 'DEL') delete state[key]
      else Object.assign(state, op === 'PUT' ? { [key]: value } : value)
    }
    return state
  },
  docstore: (operations) => REPLAY.keyvalue(operations),
  database: replayCollections,
}

/** A data entry's operation, or nothing if its key is not among `keys`. Without `keys`, the store is public. */
export function operationOf(log, entry, keys) {
  const { payload, writer, hash } = entry
  if (keys && !keys.has(keyIdOf(entry))) return undefined
  const plain = keys
    ? unseal(keys.get(keyIdOf(entry)), payload.subarray(33), tag('data', log + writer))
    : payload.subarray(1)
  const [op, key, value] = decode(Uint8Array.from(plain))
  return { hash: cidOf(hash).toString(), op, key, value }
}

/** The name of the operation in which an admin stores something for a checkpoint. */
export const CARRIER = ''

export const isWrite = ({ kind, payload }) => kind === 0 && payload.length > 0

/** What someone who has `keys` reads. */
export function contentsOf(type, log, ordered, keys) {
  const data = ordered.filter(isWrite)
  const operations = data.flatMap((entry) => operationOf(log, entry, keys) ?? [])
  return {
    state: REPLAY[type](operations.filter(({ op }) => op !== CARRIER)),
    complete: operations.length === data.length,
  }
}
