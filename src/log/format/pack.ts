import { malformed, PlaitError } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import { type Binary, ByteReader, ByteWriter, NO_BYTES } from '../../codec/bytes.js'
import { HASH_BYTES, type Hash, readHash } from '../../codec/cid.js'
import { type PublicKey, readPublicKey, SIGNATURE_BYTES } from '../../crypto/backend.js'
import { ACCESS, createEntry, DATA, type Entry, NONCE_BYTES } from './entry.js'

const PACK_VERSION = 1
/** The version of a pack that has any stub. */
const WITH_STUBS = 2

const NEW_AUTHOR = 1
const LISTED_PARENTS = 2
const IS_ACCESS = 4
const SIGNED = 8
const IS_STUB = 16

/** More than the encoding of any entry needs besides its payload and parents. */
const ENTRY_WEIGHT = 144
const PARENT_WEIGHT = HASH_BYTES + 1

interface WriterAndNonce {
  writer: PublicKey
  nonce: Binary
}

/**
 * An upper bound on an entry's encoded size. It depends on the entry alone, so any subset of a valid pack is within the
 * weight limit too. A stub weighs as much as its entry, so that the payload can be put back.
 */
export function weightOf(entry: Pick<Entry, 'payload' | 'parents' | 'stub'>): number {
  return ENTRY_WEIGHT + entry.parents.length * PARENT_WEIGHT + (entry.stub?.size ?? entry.payload.length)
}

export const hasStubs = (pack: Uint8Array): boolean => pack[0] === WITH_STUBS

export function followsDirectly(entry: Entry, previous: Entry | undefined): boolean {
  return entry.parents.length === 1 && entry.parents[0] === previous?.hash
}

/** Finds the index of an entry by its hash. The table is built on first use, which a plain chain never reaches. */
export function indexer(entries: readonly Entry[]): (hash: Hash) => number | undefined {
  let indexes: Map<Hash, number> | undefined
  return (hash) => {
    indexes ??= new Map(entries.map((entry, index) => [entry.hash, index]))
    return indexes.get(hash)
  }
}

export function encodePack(entries: readonly Entry[]): Uint8Array {
  const writer = new ByteWriter(entries.reduce((size, entry) => size + entry.payload.length + 8, 192))
  writer.byte(entries.some(({ stub }) => stub) ? WITH_STUBS : PACK_VERSION).varint(entries.length)
  const authors = new Map<Binary, number>()
  const indexOf = indexer(entries)
  for (let index = 0; index < entries.length; index++) {
    const entry = entries[index]
    const previous = index > 0 ? entries[index - 1] : undefined
    const newAuthor = entry.writer !== previous?.writer || entry.nonce !== previous.nonce
    const listed = !followsDirectly(entry, previous) || entry.depth !== (previous?.depth ?? 0) + 1
    writer.byte(
      (newAuthor ? NEW_AUTHOR : 0) |
        (listed ? LISTED_PARENTS : 0) |
        (entry.kind === ACCESS ? IS_ACCESS : 0) |
        (entry.signature ? SIGNED : 0) |
        (entry.stub ? IS_STUB : 0),
    )
    if (newAuthor) {
      const author = entry.writer.concat(entry.nonce)
      writer.varint(authors.get(author) ?? authors.size)
      if (!authors.has(author)) {
        authors.set(author, authors.size)
        writer.binary(author)
      }
    }
    if (listed) {
      writer.varint(entry.depth).list(entry.parents, (parent) => {
        const inside = index === 0 ? undefined : indexOf(parent)
        if (inside === undefined) writer.byte(0).binary(parent)
        else writer.varint(index - inside)
      })
    }
    const delta = entry.time - (previous?.time ?? 0)
    writer.varint(delta < 0 ? -2 * delta - 1 : 2 * delta)
    if (entry.stub) writer.varint(entry.stub.size).binary(entry.stub.digest)
    else writer.block(entry.payload)
    if (entry.signature) writer.bytes(entry.signature)
  }
  return writer.view()
}

function readAuthor(reader: ByteReader, authors: WriterAndNonce[]): WriterAndNonce {
  const index = reader.bounded('an author number', authors.length)
  authors[index] ??= { writer: readPublicKey(reader), nonce: reader.binary(NONCE_BYTES) }
  return authors[index]
}

function readParents(reader: ByteReader, earlier: readonly Entry[]): Hash[] {
  const parents = reader.list('parents', FORMAT.parents, () => {
    const back = reader.bounded('the distance to a parent', earlier.length)
    return back === 0 ? readHash(reader) : earlier[earlier.length - back].hash
  })
  if (parents.some((parent, index) => index > 0 && parent <= parents[index - 1])) {
    throw malformed('the parents of an entry are not in ascending order')
  }
  return parents
}

function readEntry(reader: ByteReader, log: Hash, earlier: readonly Entry[], authors: WriterAndNonce[]): Entry {
  const previous = earlier.at(-1)
  const flags = reader.byte()
  const mayBeStub = hasStubs(reader.buffer) && !(flags & IS_ACCESS)
  if (flags >= (mayBeStub ? 2 * IS_STUB : IS_STUB)) throw malformed('an entry has unknown flags')
  const author = flags & NEW_AUTHOR ? readAuthor(reader, authors) : previous
  if (!author) throw malformed('the first entry has no author')
  const depth = flags & LISTED_PARENTS ? reader.varint() : (previous?.depth ?? 0) + 1
  const parents = flags & LISTED_PARENTS ? readParents(reader, earlier) : previous && [previous.hash]
  if (!parents) throw malformed('the first entry does not list its parents')
  const zigzag = reader.varint()
  const time = (previous?.time ?? 0) + (zigzag % 2 ? -(zigzag + 1) / 2 : zigzag / 2)
  if (time < 0 || time > FORMAT.clock || depth > FORMAT.clock) throw malformed('a time or a depth is out of range')
  const size = reader.bounded('the size of a payload', FORMAT.payloadBytes)
  const stub = flags & IS_STUB ? { size, digest: readHash(reader) } : undefined
  const payload = stub ? NO_BYTES : reader.bytes(size)
  const kind = flags & IS_ACCESS ? ACCESS : DATA
  const entry = createEntry(log, {
    kind,
    writer: author.writer,
    nonce: author.nonce,
    time,
    depth,
    parents,
    payload,
    stub,
  })
  if (flags & SIGNED) entry.signature = reader.bytes(SIGNATURE_BYTES)
  return entry
}

function readCount(reader: ByteReader): number {
  const version = reader.byte()
  if (version !== PACK_VERSION && version !== WITH_STUBS)
    throw new PlaitError('UNSUPPORTED', `pack format ${version} is unknown to this PlaitDB`)
  return reader.bounded('the number of entries', FORMAT.packEntries)
}

export const countOf = (pack: Uint8Array): number => readCount(new ByteReader(pack))

/** Rebuilds and hashes each entry. The payloads share the memory of `bytes`. Signatures are not checked here. */
export function decodePack(log: Hash, bytes: Uint8Array): Entry[] {
  const reader = new ByteReader(bytes)
  const count = readCount(reader)
  if (count === 0) throw malformed('the pack is empty')
  const entries: Entry[] = []
  const authors: WriterAndNonce[] = []
  let weight = 0
  let signatures = 0
  while (entries.length < count) {
    const entry = readEntry(reader, log, entries, authors)
    weight += weightOf(entry)
    if (weight > FORMAT.packWeight) throw malformed(`the pack weighs more than ${FORMAT.packWeight} bytes`)
    if (entry.signature && ++signatures > FORMAT.packSignatures) throw malformed('the pack has too many signatures')
    entries.push(entry)
  }
  reader.end()
  return entries
}
