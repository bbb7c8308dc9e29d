import { backend } from '#crypto'
import { asBinary, type Binary, ByteWriter, fromBinary, NO_BINARY } from '../../codec/bytes.js'
import { ARRAY, UNSIGNED, writeHead } from '../../codec/cbor.js'
import { DAG_CBOR_PREFIX, type Hash, RAW_PREFIX } from '../../codec/cid.js'
import { KEY_BYTES, type PublicKey } from '../../crypto/backend.js'

export const DATA = 0
export const ACCESS = 1
export const NONCE_BYTES = 8

export interface EntryFields {
  readonly kind: typeof DATA | typeof ACCESS
  readonly writer: PublicKey
  /** Drawn at each open, which keeps identical writes by two copies of one device apart. */
  readonly nonce: Binary
  readonly time: number
  readonly depth: number
  /** In ascending order. */
  readonly parents: readonly Hash[]
  /** Empty for a stub. */
  readonly payload: Uint8Array
  /** Set in place of a payload that is not here. */
  readonly stub?: Stub | undefined
}

export interface Stub {
  readonly digest: Hash
  /** What the payload's size is said to be. No signature covers it. */
  readonly size: number
}

export interface Entry extends EntryFields {
  readonly hash: Hash
  /** Travels beside the entry and is not covered by its hash. */
  signature: Uint8Array | undefined
}

// The header is DAG-CBOR with a fixed shape, so it is written from its constant pieces: a general encoder would
// cost more than both hashes together. The tests compare the result with @ipld/dag-cbor.
const link = (prefix: Binary): Binary => asBinary(`\xd8\x2a\x58\x25\x00${prefix}`)
const key = (name: string, valueHead = ''): Binary =>
  asBinary(String.fromCharCode(0x60 + name.length) + name + valueHead)
const UP_TO_LOG = fromBinary(asBinary(`\xa9${key('v')}\x01${key('log')}${link(DAG_CBOR_PREFIX)}`))
const KIND = key('kind')
const TIME = key('time')
const DEPTH = key('depth')
const NONCE = key('nonce', '\x48')
const WRITER = key('writer', '\x58\x20')
const PARENTS = key('parents')
const PARENT = fromBinary(link(DAG_CBOR_PREFIX))
const PAYLOAD = fromBinary(key('payload', link(RAW_PREFIX)))

const AUTHOR_BYTES = NONCE.length + NONCE_BYTES + WRITER.length + KEY_BYTES + PARENTS.length

const scratch = new ByteWriter(4096)
/** Entries come in runs by one author of one log. The pieces that name those are kept from one header to the next. */
const last = { log: NO_BINARY, upToKind: 0, nonce: NO_BINARY, writer: NO_BINARY, author: new ByteWriter(AUTHOR_BYTES) }

/** The bytes are valid until the next call. */
export function encodeHeader(log: Hash, fields: EntryFields): Uint8Array {
  const { nonce, writer } = fields
  if (log !== last.log) {
    scratch.length = 0
    last.upToKind = scratch.bytes(UP_TO_LOG).binary(log).binary(KIND).length
    last.log = log
  }
  if (nonce !== last.nonce || writer !== last.writer) {
    last.author.length = 0
    last.author.binary(NONCE).binary(nonce).binary(WRITER).binary(writer).binary(PARENTS)
    last.nonce = nonce
    last.writer = writer
  }
  scratch.length = last.upToKind
  writeHead(scratch.byte(fields.kind).binary(TIME), UNSIGNED, fields.time)
  writeHead(scratch.binary(DEPTH), UNSIGNED, fields.depth)
  writeHead(scratch.bytes(last.author.buffer), ARRAY, fields.parents.length)
  for (const parent of fields.parents) scratch.bytes(PARENT).binary(parent)
  return scratch
    .bytes(PAYLOAD)
    .binary(fields.stub?.digest ?? backend.sha256(fields.payload))
    .view()
}

export function createEntry(log: Hash, fields: EntryFields): Entry {
  const { kind, writer, nonce, time, depth, parents, payload, stub } = fields
  const hash = backend.sha256(encodeHeader(log, fields))
  return { kind, writer, nonce, time, depth, parents, payload, stub, hash, signature: undefined }
}

const SIGNED_PREFIX = fromBinary(asBinary(`plaitdb/entry/1\x00${DAG_CBOR_PREFIX}`))

/** What a writer signs: a purpose tag, then the entry's CID in binary. */
export function signedMessage(hash: Hash): Uint8Array {
  return new ByteWriter(SIGNED_PREFIX.length + hash.length).bytes(SIGNED_PREFIX).binary(hash).buffer
}

export const CLOCK_BYTES = 6
export const ORDER_BYTES = CLOCK_BYTES * 2 + 32

/** Time, depth and hash, big-endian, so that byte order is log order. */
export function writeOrder(writer: ByteWriter, entry: Pick<Entry, 'time' | 'depth' | 'hash'>): ByteWriter {
  return writer.uint(entry.time, CLOCK_BYTES).uint(entry.depth, CLOCK_BYTES).binary(entry.hash)
}

/** A string that sorts entries in log order. */
export function orderKey({ time, depth, hash }: Pick<Entry, 'time' | 'depth' | 'hash'>): Binary {
  const digits: number[] = []
  for (const clock of [time, depth]) {
    for (let scale = 2 ** 40; scale >= 1; scale /= 256) digits.push(Math.floor(clock / scale) % 256)
  }
  return asBinary(String.fromCharCode(...digits) + hash)
}
