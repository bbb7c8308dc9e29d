import { createEntry, DATA, signedMessage } from '../../dist/log/format/entry.js'
import { encodePack } from '../../dist/log/format/pack.js'
import { ingest } from '../../dist/log/ingest.js'
import { Identity } from '../../dist/node/index.js'
import { encodeOperation } from '../../dist/stores/operation.js'
import { seeded } from '../../test/support/random.js'
import { batchesOf, recordsOf } from './workload.js'

const WRITERS = 8
const LONGEST_LAG = 4

/**
 * Fills a store as a peer would that eight others wrote to at once. Each entry is a signed pack by any of them, which
 * builds on its writer's last entry and on the newest one that had reached it.
 */
export async function interleave({ peer, store }, count) {
  const { log } = peer.openStores.replicaOf(store.address.root)
  const random = seeded(1)
  const writers = await Promise.all(
    Array.from({ length: WRITERS }, async () => ({ signer: (await Identity.create()).signer })),
  )
  const entries = []
  for (const batch of batchesOf(recordsOf(count))) {
    const packs = []
    for (const [key, value] of batch) {
      const writer = random.pick(writers)
      const parents = [...new Set([writer.last, entries.at(-1 - random.below(LONGEST_LAG))])].filter(Boolean)
      const entry = createEntry(log.manifest.id, {
        kind: DATA,
        writer: writer.signer.publicKey,
        nonce: 'benchrun',
        time: 1.8e12 + entries.length,
        depth: 1 + Math.max(0, ...parents.map(({ depth }) => depth)),
        parents: parents.map(({ hash }) => hash).sort(),
        payload: encodeOperation('PUT', key, value),
      })
      writer.last = entry
      entries.push(entry)
      packs.push(encodePack([{ ...entry, signature: await writer.signer.sign(signedMessage(entry.hash)) }]))
    }
    await Promise.all(packs.map((pack) => ingest(log, pack, { source: writers, isNeeded: () => true })))
  }
}
