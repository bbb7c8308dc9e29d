// Hands a store's keys to its members: X25519 between a one-time key and each member's identity, then AES-256-GCM.
import { ciphers } from '#ciphers'
import { backend } from '#crypto'
import { chunks } from '../../base/containers/maps-and-lists.js'
import { FORMAT } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import { concatBytes, toBinary } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import { KEY_BYTES, type PublicKey } from '../../crypto/backend.js'
import { deriveKey, tagged } from '../../crypto/encryption/key-derivation.js'
import { exchangeKeyOf, exchangerOf } from '../../crypto/encryption/key-exchange.js'
import { seal, unseal } from '../../crypto/encryption/symmetric.js'
import type { Identity } from '../../crypto/identity/identity.js'
import { boxBytes, type Wrapping } from '../ops.js'

/** What a box takes in a payload besides its own bytes, and what the rest of the payload takes at most. */
const BOX_FRAME_BYTES = 48
const HEAD_BYTES = FORMAT.keysPerEntry * 34 + 128

/** Who wraps, and in which log. A box opens nowhere else. */
export interface Origin {
  log: Hash
  writer: PublicKey
}

export function idOfKey(key: Uint8Array): Hash {
  return backend.sha256(tagged('key', toBinary(key)))
}

function boxKey(shared: Uint8Array, ephemeral: Uint8Array, member: PublicKey): Uint8Array {
  return deriveKey(shared, 'box', toBinary(ephemeral).concat(member))
}

/** As many access ops as it takes to give every member every key. The members must have an `exchangeKeyOf`. */
export function wrap(
  runtime: Runtime,
  origin: Origin,
  keys: readonly Uint8Array[],
  members: readonly PublicKey[],
  accounts?: readonly PublicKey[],
): Wrapping[] {
  const bound = tagged('keys', origin.log.concat(origin.writer))
  return chunks(keys, FORMAT.keysPerEntry).flatMap((some) => {
    const plain = concatBytes(some)
    const headBytes = HEAD_BYTES + (accounts?.length ?? 0) * BOX_FRAME_BYTES
    const room = Math.floor((FORMAT.payloadBytes - headBytes) / (boxBytes(some.length) + BOX_FRAME_BYTES))
    return chunks(members, room).map((group): Wrapping => {
      const { publicKey: ephemeral, agree } = ciphers.exchanger(runtime.randomBytes(KEY_BYTES))
      const boxFor = (member: PublicKey): Uint8Array =>
        seal(runtime, boxKey(agree(exchangeKeyOf(member) as Uint8Array), ephemeral, member), plain, bound)
      const boxes = new Map(group.map((to) => [to, boxFor(to)]))
      return { op: 'keys', keys: some.map(idOfKey), ephemeral, boxes, accounts }
    })
  })
}

/**
 * The keys in this identity's box. A key that does not hash to its id is dropped, so that a dishonest writer cannot
 * give two members different keys under one id.
 */
export function unwrap(origin: Origin, { keys, ephemeral, boxes }: Wrapping, identity: Identity): [Hash, Uint8Array][] {
  const member = identity.signer.publicKey
  const box = boxes.get(member)
  if (!box) return []
  let shared: Uint8Array
  try {
    shared = exchangerOf(identity).agree(ephemeral)
  } catch {
    return []
  }
  const plain = unseal(boxKey(shared, ephemeral, member), box, tagged('keys', origin.log.concat(origin.writer)))
  if (!plain) return []
  return keys.flatMap((id, index): [Hash, Uint8Array][] => {
    const key = plain.subarray(index * KEY_BYTES, (index + 1) * KEY_BYTES)
    return idOfKey(key) === id ? [[id, key]] : []
  })
}
