// Builds entries and packs without a log, so that a test can break any rule.
import { cidToHash } from '../../src/codec/cid.ts'
import { createEntry, DATA, signedMessage } from '../../src/log/entry.ts'
import { encodePack } from '../../src/log/pack.ts'
import { encodeOperation } from '../../src/stores/operation.ts'

export const logOf = (store) => cidToHash(store.address.root)

export const put = (key, value) => encodeOperation('PUT', key, value)

export function entryBy(identity, log, parents, payload, overrides = {}) {
  return createEntry(log, {
    kind: DATA,
    writer: identity.signer.publicKey,
    nonce: 'testtest',
    time: Math.max(1000, ...parents.map(({ time }) => time)),
    depth: 1 + Math.max(0, ...parents.map(({ depth }) => depth)),
    parents: parents.map(({ hash }) => hash).sort(),
    payload,
    ...overrides,
  })
}

export async function signedBy(identity, entry) {
  return { ...entry, signature: await identity.signer.sign(signedMessage(entry.hash)) }
}

/** A pack of one signed entry. */
export async function packBy(identity, ...rest) {
  const entry = await signedBy(identity, entryBy(identity, ...rest))
  return { entry, pack: encodePack([entry]) }
}
