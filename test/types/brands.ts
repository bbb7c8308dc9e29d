// Compiled by brands.test.js. Each line under `@ts-expect-error` must be refused.
import { type Binary, fromBinary } from '../../src/codec/bytes.js'
import { type CidText, type Hash, hashToCid } from '../../src/codec/cid.js'
import { type IdentityId, keyToId, type PublicKey } from '../../src/crypto/backend.js'

declare const hash: Hash
declare const key: PublicKey
declare const binary: Binary

export const cid: CidText = hashToCid(hash)
export const id: IdentityId = keyToId(key)
export const joined: Binary = hash.concat(key).slice(1)
export const texts: string[] = [hash, key, cid, id]

// @ts-expect-error A key is no hash.
hashToCid(key)
// @ts-expect-error A hash is no key.
keyToId(hash)
// @ts-expect-error Nor are other bytes.
keyToId(binary)
// @ts-expect-error Part of a hash is no hash.
hashToCid(hash.slice(1))
// @ts-expect-error Text may hold characters that are no bytes.
fromBinary('text')
// @ts-expect-error The same goes for bytes with text added.
fromBinary(binary.concat('text'))
// @ts-expect-error A CID spells a hash, and is not one.
hashToCid(cid)
// @ts-expect-error An id spells a key, and is not one.
keyToId(id)
// @ts-expect-error An id is no CID.
export const mistaken: CidText = id
