// Builds entries and packs without a log, so that a test can break any rule.

import { encodeAccessOp } from '../../src/access/ops.ts'
import { cidToHash } from '../../src/codec/cid.ts'
import { ACCESS, createEntry, DATA, signedMessage } from '../../src/log/format/entry.ts'
import { encodePack } from '../../src/log/format/pack.ts'
import { LogRecord } from '../../src/log/record.ts'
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

/** A pack of one signed access entry. */
export const actBy = (identity, log, parents, act) =>
  packBy(identity, log, parents, encodeAccessOp(act), { kind: ACCESS })

/** Packs of one long chain, each signed at its end. */
export async function chainBy(identity, log, parents, count, perPack = 1000) {
  const packs = []
  let last = parents
  for (let start = 0; start < count; start += perPack) {
    const entries = []
    for (let index = start; index < Math.min(count, start + perPack); index++) {
      entries.push(entryBy(identity, log, last, put(`chain ${index}`, index)))
      last = entries.slice(-1)
    }
    packs.push(encodePack([...entries.slice(0, -1), await signedBy(identity, last[0])]))
  }
  return { packs, last: last[0] }
}

/** The entries of a store, as a storage holds them. */
export async function entriesIn(storage, store) {
  const records = await storage.read(store.address.root, {
    after: 0,
    upTo: Infinity,
    reverse: false,
    maxBytes: Infinity,
  })
  return records.flatMap((stored) => LogRecord.parse(logOf(store), stored).entries)
}
