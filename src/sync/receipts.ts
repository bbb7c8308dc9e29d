// A receipt is a replica's signed word that it has pruned what some checkpoints prune. Relays and readers cannot write entries,
// so receipts travel beside the log: each side sends its own when it has pruned and when a channel starts, and a relay keeps
// those that it gets for whoever asks. A replica keeps the latest of each key.
import { backend } from '#crypto'
import { KeyedMutex } from '../base/async/keyed-mutex.js'
import { CHECKPOINTS } from '../base/checkpoint-limits.js'
import { malformed } from '../base/errors.js'
import { WIRE } from '../base/sync-limits.js'
import { ByteReader, ByteWriter, concatBytes } from '../codec/bytes.js'
import { type Hash, readHash } from '../codec/cid.js'
import { type PublicKey, readPublicKey, SIGNATURE_BYTES, type Signer } from '../crypto/backend.js'
import { tagged } from '../crypto/encryption/key-derivation.js'
import { type Checkpoint, follows, hashOf } from '../log/checkpoints/checkpoints.js'
import { readPruningNote } from '../log/checkpoints/pruning-note.js'
import type { Log } from '../log/log.js'
import { metadataKey, wrapStorageErrors } from '../storage/storage.js'

export interface Receipt {
  readonly signer: PublicKey
  readonly isRelay: boolean
  /** These are pruned, and so is each standing checkpoint in their past. */
  readonly checkpoints: readonly Hash[]
  readonly bytes: Uint8Array
}

const signedPartOf = (log: Hash, body: Uint8Array): Uint8Array => concatBytes([tagged('receipt', log), body])

function decodeReceipt(bytes: Uint8Array): Receipt {
  const reader = new ByteReader(bytes)
  const [signer, isRelay] = [readPublicKey(reader), reader.bounded('a flag', 1) === 1]
  const checkpoints = reader.list('checkpoints', CHECKPOINTS.receiptCheckpoints, () => readHash(reader))
  reader.skip(SIGNATURE_BYTES)
  reader.end()
  return { signer, isRelay, checkpoints, bytes }
}

/** It does not check the signatures. */
export function decodeReceipts(bytes: Uint8Array): Receipt[] {
  const reader = new ByteReader(bytes)
  const receipts: Receipt[] = []
  while (reader.remaining > 0) receipts.push(decodeReceipt(reader.block('a receipt', CHECKPOINTS.receiptBytes)))
  return receipts
}

/** As many as fit in `limit`. */
export function encodeReceipts(receipts: readonly Receipt[], limit: number = WIRE.answerBytes): Uint8Array {
  const writer = new ByteWriter()
  for (const { bytes } of receipts) if (writer.length + bytes.length + 2 <= limit) writer.block(bytes)
  return writer.copy()
}

/** Gives nothing while this replica has pruned nothing. */
export async function ownReceipt(log: Log, signer: Signer, isRelay: boolean): Promise<Receipt | undefined> {
  const note = await readPruningNote(log.storage, log.manifest.cid)
  const waiting: Checkpoint[] = []
  let latest: Checkpoint[] = []
  for (const checkpoint of log.state.checkpoints?.standing ?? []) {
    const isAfter = (earlier: Checkpoint): boolean => follows(checkpoint.accessClock, earlier)
    if (!note.get(hashOf(checkpoint))?.isPruned || waiting.some(isAfter)) waiting.push(checkpoint)
    else latest = [...latest.filter((earlier) => !isAfter(earlier)), checkpoint]
  }
  if (latest.length === 0) return undefined
  const hashes = latest.slice(-CHECKPOINTS.receiptCheckpoints).map(hashOf)
  const writer = new ByteWriter().binary(signer.publicKey).byte(Number(isRelay))
  writer.list(hashes, (hash) => writer.binary(hash))
  return decodeReceipt(writer.bytes(await signer.sign(signedPartOf(log.manifest.id, writer.view()))).copy())
}

export async function storedReceipts({ storage, manifest }: Log): Promise<Receipt[]> {
  const bytes = await wrapStorageErrors(() => storage.manifest(metadataKey(manifest.cid, 'receipts')))
  try {
    return bytes ? decodeReceipts(bytes) : []
  } catch {
    // Their signers send them again.
    return []
  }
}

/** The standing checkpoints of a log that a receipt confirms. */
export function confirmedBy({ state }: Log, receipt: Receipt): Checkpoint[] {
  const { all = [], standing = [] } = state.checkpoints ?? {}
  const named = all.filter((checkpoint) => receipt.checkpoints.includes(hashOf(checkpoint)))
  return standing.filter((checkpoint) => named.some(({ accessClock }) => follows(accessClock, checkpoint)))
}

const updates = new KeyedMutex<Log>()

/** Stores those receipts that confirm more than what is stored of their signers, and resolves to them. */
export function takeReceipts(log: Log, given: readonly Receipt[]): Promise<Receipt[]> {
  const { storage, manifest } = log
  return updates.run(log, async () => {
    const kept = new Map((await storedReceipts(log)).map((receipt) => [receipt.signer, receipt]))
    const taken: Receipt[] = []
    for (const receipt of given) {
      const { signer, bytes } = receipt
      const known = kept.get(signer)
      if (confirmedBy(log, receipt).length <= (known ? confirmedBy(log, known).length : 0)) continue
      const signed = signedPartOf(manifest.id, bytes.subarray(0, -SIGNATURE_BYTES))
      if (!(await backend.verify(signer, signed, bytes.subarray(-SIGNATURE_BYTES))))
        throw malformed('a receipt is wrongly signed')
      kept.delete(signer)
      kept.set(signer, receipt)
      taken.push(receipt)
    }
    if (taken.length === 0) return taken
    // Anyone can make keys, so those of strangers must not crowd out the members'.
    const members = new Set(log.permissions.holders('read'))
    const strangers = [...kept.values()].filter(({ signer }) => !members.has(signer))
    const all = [
      ...[...kept.values()].filter(({ signer }) => members.has(signer)),
      ...strangers.slice(-CHECKPOINTS.strangersReceipts),
    ]
    await wrapStorageErrors(() => storage.create(metadataKey(manifest.cid, 'receipts'), encodeReceipts(all, Infinity)))
    return taken
  })
}
