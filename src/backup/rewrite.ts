// The problem: an entry names its parents by hash. If one of those is lost and no peer has it, no peer will ever accept
// the entry or its descendants: they stay stranded (see log/recovery/scrub.ts). Their contents are still here, though,
// and this device can sign copies of those that it wrote.
//
// The store must show the same before and after:
// 1. Each copy keeps the time of its original, so it neither beats nor loses to an edit that the original did not.
// 2. The copies form one chain in log order, on top of what the log had at the time of the first.
// 3. The copies come, and the originals stop counting, in one commit. A crash can leave nothing counted twice.
// 4. A copy has a new hash, so revocations and undos are changed to name the copies. A feed's item that was removed by
//    hash is not copied, since the removal would miss the copy.
import { type AccessOp, decodeAccessOp, encodeAccessOp, type Revocation } from '../access/ops.js'
import { hasCode, PlaitError } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'
import type { Runtime } from '../base/runtime.js'
import { concatBytes } from '../codec/bytes.js'
import { cidToHash, type Hash } from '../codec/cid.js'
import { keyToId, type Signer } from '../crypto/backend.js'
import type { Identity } from '../crypto/identity/identity.js'
import type { Batch } from '../log/batch.js'
import { joinParts, LAST_PART, splitPayload, WHOLE } from '../log/format/chunking.js'
import { ACCESS, type Entry } from '../log/format/entry.js'
import type { Log } from '../log/log.js'
import type { EntryRef } from '../log/record.js'
import { replaceStranded } from '../log/recovery/reattach.js'
import { headsWithout } from '../log/time/future-entries.js'
import { entriesIn } from '../log/traversal.js'
import type { Keyring } from '../stores/encryption/keyring.js'
import { ACCESS_OP_WEIGHT } from '../stores/members/membership.js'
import { Operation } from '../stores/operation.js'
import { OperationReader } from '../stores/operation-reader.js'
import { loadEncryption } from '../stores/replica.js'
import { isRevokedAgain, type StrandedEntry } from './stranded.js'

/** How many heads a copy builds on, to stay within an entry's 64 parents. A log rarely has more. */
const MOST_HEADS = 31

interface Copy {
  original: Entry
  signer: Signer
  /** A write's payloads, or an access op. */
  content: Uint8Array[] | AccessOp
}

/** Rewrites stranded entries, and resolves to the number of writes and permission changes among them. */
export async function rewrite(
  log: Log,
  stranded: readonly StrandedEntry[],
  identities: readonly Identity[],
  runtime: Runtime,
  ofAccount: Keyring | undefined,
): Promise<number> {
  const { damageState } = log.state
  if (log.manifest.scope && !ofAccount)
    throw new PlaitError('ACCESS_DENIED', 'The store has its keys from an account. Call Account.open(peer) first')
  const keyring = ofAccount ?? (await keyringOf(log, identities, runtime))
  await keyring?.beforeWrite?.()
  const signerOf = ({ writer }: Entry): Signer =>
    (identities.find(({ signer }) => signer.publicKey === writer) as Identity).signer
  // The key of an original may have been handed out by an entry that is lost, so the copies get one that peers have.
  const prepared =
    keyring &&
    stranded.length > 0 &&
    (await log.append({
      weight: ACCESS_OP_WEIGHT,
      compose: (batch) => keyring.prepare(batch, signerOf(stranded[0].entry)),
    }))
  const removed = await removedItems(log, new OperationReader(log, '', keyring))
  const copies: Copy[] = []
  for (const ref of stranded) {
    const { entry: original } = ref
    const signer = signerOf(original)
    if (original.kind === ACCESS) {
      const accessOp = decodeAccessOp(original.payload)
      const isRedone = accessOp?.op === 'revoke' && isRevokedAgain(log, accessOp)
      if (accessOp && accessOp.op !== 'keys' && !isRedone) copies.push({ original, signer, content: accessOp })
    } else if (!removed.has(original.hash)) {
      const plain = await plainPayloadOf(log, ref, keyring)
      const whole = plain && prepared ? keyring.sealWith(prepared.result, signer, plain) : plain
      if (whole) copies.push({ original, signer, content: splitPayload(whole) })
    }
  }
  await log.alone((writer) => replaceStranded(writer, damageState, (batch) => writeChain(batch, copies)), true)
  return copies.length
}

async function keyringOf(log: Log, identities: readonly Identity[], runtime: Runtime): Promise<Keyring | undefined> {
  if (!log.manifest.salt) return undefined
  const keyring = new (await loadEncryption()).Keyring(log, runtime, identities[0])
  for (const identity of identities.slice(1)) keyring.add(identity)
  return keyring
}

async function removedItems(log: Log, reader: OperationReader): Promise<Set<Hash | undefined>> {
  const removed = new Set<Hash | undefined>()
  for await (const ref of entriesIn(log, [{ from: 0, to: log.state.end }], { visible: true })) {
    const readResult = ref.entry.payload[0] === WHOLE && !log.state.isVoid(ref.position) && reader.read(ref)
    const target = readResult instanceof Operation && readResult.op === 'DEL' && readResult.value
    if (typeof target === 'string') removed.add(cidToHash(target))
  }
  return removed
}

/** The write that ends at an entry. Gives nothing if there is none, or if a part of it or its key was never stored. */
async function plainPayloadOf(log: Log, ref: EntryRef, keyring: Keyring | undefined): Promise<Uint8Array | undefined> {
  const { payload, writer } = ref.record.entryAt(ref.position)
  const isLastPart = payload[0] === LAST_PART
  const stored =
    payload[0] === WHOLE ? payload.subarray(1) : isLastPart && (await joinParts(log, ref).catch(unlessMalformed))
  if (!stored) return undefined
  const plain = keyring ? keyring.open(writer, stored) : stored
  if (typeof plain !== 'string') return concatBytes([Uint8Array.of(WHOLE), plain])
  const isElsewhere = keyring?.synced !== undefined
  if (isElsewhere)
    throw new PlaitError('ACCESS_DENIED', 'Some are encrypted with a key that is not here. Sync the workspace')
  if (!log.state.access.some(({ accessOp }) => accessOp.op === 'keys' && accessOp.keys.includes(plain)))
    return undefined
  throw new PlaitError(
    'ACCESS_DENIED',
    'Some are encrypted with a key that is not here. Open the store with its password',
  )
}

/** A part that was never stored leaves a chain that does not fit. */
function unlessMalformed(error: unknown): undefined {
  if (!hasCode(error, 'MALFORMED')) throw error
}

async function writeChain(batch: Batch, copies: readonly Copy[]): Promise<void> {
  const { logStore } = batch
  const started = new Set<Signer>()
  const copyOf = new Map<Hash, Hash>()
  let previous: Hash[] = []
  /** Keeps the hashes of stored entries, replaces those of stranded ones by their copies', and drops the rest. */
  const surviving = async (hashes: readonly Hash[]): Promise<Hash[]> => {
    const metas = await logStore.locate(hashes)
    return hashes.flatMap((hash, index) => (metas[index] ? [hash] : (copyOf.get(hash) ?? [])))
  }
  const headsAt = async (time: number): Promise<Hash[]> =>
    (await headsWithout(logStore, () => true, time)).slice(0, MOST_HEADS)

  for (const { original, signer, content } of copies) {
    const { kind, time } = original
    // A writer's grant must be in its entry's past, and the path to the grant may have led through the lost entry. So
    // each signer's first copy also builds on the heads of its time.
    const parents = new Set([...previous, ...(started.has(signer) ? [] : await headsAt(time))])
    let payloads: Uint8Array[]
    if (Array.isArray(content)) payloads = content
    else if (content.op === 'revoke') {
      // By default a revocation keeps all its parents. What the lost ones built on is unknown, so the copy keeps
      // everything older than itself, and voids no more than was meant.
      const isDefault = content.keep.length === original.parents.length
      const keep = isDefault ? [...previous, ...(await headsAt(time))] : await keptBy(content, surviving)
      for (const hash of keep) parents.add(hash)
      payloads = [encodeAccessOp({ ...content, keep: [...new Set(keep)].sort() })]
    } else if (content.op === 'undo') {
      const [target] = await surviving([content.target])
      if (target === undefined) continue
      parents.add(target)
      payloads = [encodeAccessOp({ op: 'undo', target })]
    } else payloads = [encodeAccessOp(content)]
    for (const hash of await surviving(original.parents)) if (parents.size < FORMAT.parents) parents.add(hash)
    started.add(signer)
    previous = [...parents]
    await batch.fetch(previous)
    const dating = (parentTime: number): number => Math.max(time, parentTime)
    for (const payload of payloads) previous = [batch.addEntry(kind, payload, previous, signer, dating).hash]
    copyOf.set(original.hash, previous[0])
  }
}

async function keptBy(
  { subject, keep }: Revocation,
  surviving: (hashes: readonly Hash[]) => Promise<Hash[]>,
): Promise<Hash[]> {
  const kept = await surviving(keep)
  if (kept.length === keep.length) return kept
  throw new PlaitError(
    'ACCESS_DENIED',
    `The revocation of ${keyToId(subject)} keeps an entry that is lost. Revoke it again first`,
  )
}
