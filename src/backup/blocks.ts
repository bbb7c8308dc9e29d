// The blocks of a backup. docs/format.md describes them.
import * as dagCbor from '@ipld/dag-cbor'
import { CID } from 'multiformats/cid'
import { backend } from '#crypto'
import { malformed, tooNew } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'
import { type Binary, fromBinary, NO_BYTES, toBinary } from '../codec/bytes.js'
import { DAG_CBOR_PREFIX, HASH_BYTES, type Hash, RAW_PREFIX } from '../codec/cid.js'
import { KEY_BYTES, SIGNATURE_BYTES, toPublicKey } from '../crypto/backend.js'
import { ACCESS, createEntry, DATA, type Entry, encodeHeader, NONCE_BYTES, type Stub } from '../log/format/entry.js'

const FORMAT_NAME = 'plaitdb-backup'
/** A backup without files has the first version, so that PlaitDB 0.1.0 can restore it. */
const WITHOUT_FILES = 1
const WITH_FILES = 2
const WITH_CHECKPOINTS = 3

export interface Block {
  cid: CID
  bytes: Uint8Array
}

/** What the root says of one store, so that a restore can tell when the file was cut short. */
export interface Listing {
  log: Hash
  heads: readonly Hash[]
  entries: number
  consents: Uint8Array
  /** Set if files follow its entries: about how many blocks they have. */
  fileBlocks?: number
}

const cidOf = (hash: Hash, prefix: Binary = DAG_CBOR_PREFIX): CID => CID.decode(fromBinary(prefix.concat(hash)))

export const blockOf = (bytes: Uint8Array, prefix?: Binary): Block => ({
  cid: cidOf(backend.sha256(bytes), prefix),
  bytes,
})

export function hashOf(link: unknown, prefix: Binary = DAG_CBOR_PREFIX): Hash {
  const bytes = toBinary(CID.asCID(link)?.bytes ?? new Uint8Array())
  if (bytes.length === prefix.length + HASH_BYTES && bytes.startsWith(prefix)) return bytes.slice(prefix.length) as Hash
  throw malformed('a link is of the wrong kind')
}

function bytesOf(value: unknown, length?: number): Uint8Array {
  if (value instanceof Uint8Array && value.length === (length ?? value.length)) return value
  throw malformed('a field is of the wrong type')
}

/** `hasStubs` if a store has checkpoints or missing payloads. */
export function rootBlock(listings: readonly Listing[], hasStubs = false): Block {
  const stores = listings.map(({ log, heads, ...rest }) => ({
    manifest: cidOf(log),
    heads: heads.map((head) => cidOf(head)),
    ...rest,
  }))
  const hasFiles = listings.some(({ fileBlocks }) => fileBlocks !== undefined)
  const v = hasStubs ? WITH_CHECKPOINTS : hasFiles ? WITH_FILES : WITHOUT_FILES
  return blockOf(dagCbor.encode({ format: FORMAT_NAME, v, stores }))
}

export function readRoot({ cid, bytes }: Block): Listing[] {
  type Root = {
    format?: unknown
    v: number
    stores: { manifest: unknown; heads: unknown[]; entries: number; consents: unknown; fileBlocks?: number }[]
  }
  const root = cid.code === dagCbor.code ? dagCbor.decode<Root | null>(bytes) : null
  if (root?.format !== FORMAT_NAME) throw malformed('it is a CAR file, but PlaitDB did not write it')
  if (![WITHOUT_FILES, WITH_FILES, WITH_CHECKPOINTS].includes(root.v)) throw tooNew('This backup')
  return root.stores.map(({ manifest, heads, entries, consents, fileBlocks }) => {
    if (!Number.isSafeInteger(entries) || !Number.isSafeInteger(fileBlocks ?? 0))
      throw malformed('a count is not a number')
    return {
      log: hashOf(manifest),
      heads: heads.map((head) => hashOf(head)),
      entries,
      consents: bytesOf(consents),
      fileBlocks,
    }
  })
}

/** Each entry's payload, or its size if it is a stub, and its header, and then the signatures that cover them all. */
export function packBlocks(log: Hash, entries: readonly Entry[]): Block[] {
  const blocks = entries.flatMap((entry) => [
    entry.stub ? blockOf(dagCbor.encode({ stub: entry.stub.size })) : blockOf(entry.payload, RAW_PREFIX),
    { cid: cidOf(entry.hash), bytes: encodeHeader(log, entry).slice() },
  ])
  const signatures = entries.flatMap(({ hash, signature }) => (signature ? [[cidOf(hash), signature]] : []))
  return [...blocks, blockOf(dagCbor.encode({ signatures }))]
}

/** Whether a block starts an entry, and does not end the pack. */
export const startsEntry = ({ cid, bytes }: Block): boolean =>
  cid.code !== dagCbor.code || Object.hasOwn(Object(dagCbor.decode(bytes)), 'stub')

function stubOf({ bytes }: Block, link: unknown): Stub {
  const { stub: size } = dagCbor.decode<{ stub: number }>(bytes)
  if (!Number.isInteger(size) || size < 0 || size > FORMAT.payloadBytes) throw malformed('a size is out of range')
  return { size, digest: hashOf(link, RAW_PREFIX) }
}

/** Rebuilds an entry from its two blocks. Comparing the hashes checks every field, the log and the payload at once. */
export function readEntry(log: Hash, payload: Block, header: Block): Entry {
  type Header = {
    kind: number
    time: number
    depth: number
    nonce: unknown
    writer: unknown
    parents: unknown[]
    payload: unknown
  }
  const { kind, time, depth, nonce, writer, parents, payload: link } = dagCbor.decode<Header>(header.bytes)
  const stub = payload.cid.code === dagCbor.code ? stubOf(payload, link) : undefined
  const entry = createEntry(log, {
    kind: kind === ACCESS ? ACCESS : DATA,
    time,
    depth,
    nonce: toBinary(bytesOf(nonce, NONCE_BYTES)),
    writer: toPublicKey(bytesOf(writer, KEY_BYTES)),
    parents: parents.map((parent) => hashOf(parent)),
    payload: stub ? NO_BYTES : payload.bytes,
    stub,
  })
  if (entry.hash === hashOf(header.cid)) return entry
  throw malformed(`${header.cid} is not an entry of this store with the payload before it`)
}

export function addSignatures(entries: readonly Entry[], { bytes }: Block): void {
  const { signatures } = dagCbor.decode<{ signatures: [unknown, unknown][] }>(bytes)
  const byHash = new Map(signatures.map(([link, signature]) => [hashOf(link), bytesOf(signature, SIGNATURE_BYTES)]))
  for (const entry of entries) entry.signature = byHash.get(entry.hash)
}
