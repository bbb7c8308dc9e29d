// A store's files are not in its log, so that they cost an open nothing and a released peer never meets them. What
// exists is said by signed statements, which have no order among them: of two about one file, the higher rank counts.
//
// A file's id is a hash of its store, its author and its header, and the header holds the root of its blocks' hashes. So
// whoever has the id can check every byte. A signature adds only that a writer of the store wants the file kept, or gone.
import { backend } from '#crypto'
import { ANYONE } from '../../access/access-list.js'
import type { Permissions } from '../../access/permissions.js'
import { malformed } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import { FORMAT } from '../../base/limits.js'
import { ByteReader, ByteWriter, fromBinary } from '../../codec/bytes.js'
import { type Hash, readHash } from '../../codec/cid.js'
import { type PublicKey, readPublicKey, SIGNATURE_BYTES, type Signer } from '../../crypto/backend.js'
import { tagged } from '../../crypto/encryption/key-derivation.js'

/** It makes each put a file of its own, so that removing one cannot take another with the same content. */
export const NONCE_BYTES = 12

export interface FileHeader {
  author: PublicKey
  nonce: Uint8Array
  /** When it was put, by its author's clock. */
  time: number
  size: number
  root: Hash
  /** The name and type. In a private store they are encrypted, together with the file's key. */
  label: Uint8Array
}

/** What a statement says. An author's removal gives the hash of the header, which shows whose file it is. */
export type Claim =
  { kind: 'addition'; header: FileHeader } | { kind: 'removal'; id: Hash } | { kind: 'own removal'; headerHash: Hash }

export interface Statement {
  readonly id: Hash
  readonly claim: Claim
  /** Rises when a writer signs anew what a former writer had signed. */
  readonly generation: number
  readonly signer: PublicKey
  readonly bytes: Uint8Array
}

const KINDS = ['addition', 'removal', 'own removal'] as const

function writeHeader(writer: ByteWriter, { author, nonce, time, size, root, label }: FileHeader): ByteWriter {
  return writer.binary(author).bytes(nonce).varint(time).varint(size).binary(root).block(label)
}

function readHeader(reader: ByteReader): FileHeader {
  return {
    author: readPublicKey(reader),
    nonce: reader.bytes(NONCE_BYTES),
    time: reader.bounded('a time', FORMAT.clock),
    size: reader.bounded("a file's size", FILES.fileBytes),
    root: readHash(reader),
    label: reader.block("a file's label", FILES.labelBytes),
  }
}

export const hashOfHeader = (header: FileHeader): Hash => backend.sha256(writeHeader(new ByteWriter(), header).view())

function idOf(store: Hash, signer: PublicKey, claim: Claim): Hash {
  if (claim.kind === 'removal') return claim.id
  const [author, hash] =
    claim.kind === 'addition' ? [claim.header.author, hashOfHeader(claim.header)] : [signer, claim.headerHash]
  return backend.sha256(tagged('file', store.concat(author, hash)))
}

/** Every removal outranks every addition, so a removed file never comes back. */
export const rankOf = ({ claim, generation }: Statement): number =>
  generation + (claim.kind === 'addition' ? 0 : FILES.generations)

export const isRemoval = (rank: number): boolean => rank >= FILES.generations

const signedMessage = (store: Hash, signed: Uint8Array): Uint8Array =>
  new ByteWriter().bytes(tagged('file-statement', store)).bytes(signed).view()

export async function signStatement(store: Hash, signer: Signer, claim: Claim, generation = 0): Promise<Statement> {
  const writer = new ByteWriter(256).byte(KINDS.indexOf(claim.kind)).varint(generation).binary(signer.publicKey)
  if (claim.kind === 'addition') writeHeader(writer, claim.header)
  else writer.bytes(fromBinary(claim.kind === 'removal' ? claim.id : claim.headerHash))
  return decodeStatement(store, writer.bytes(await signer.sign(signedMessage(store, writer.view()))).copy())
}

/** It does not check the signature. */
export function decodeStatement(store: Hash, bytes: Uint8Array): Statement {
  const reader = new ByteReader(bytes)
  const kind = KINDS[reader.byte()]
  if (!kind) throw malformed('a statement about a file is of an unknown kind')
  const generation = reader.bounded('a generation', FILES.generations - 1)
  const signer = readPublicKey(reader)
  let claim: Claim
  if (kind === 'addition') claim = { kind, header: readHeader(reader) }
  else claim = kind === 'removal' ? { kind, id: readHash(reader) } : { kind, headerHash: readHash(reader) }
  reader.skip(SIGNATURE_BYTES)
  reader.end()
  return { id: idOf(store, signer, claim), claim, generation, signer, bytes }
}

export function hasValidSignature(store: Hash, { signer, bytes }: Statement): Promise<boolean> {
  const message = signedMessage(store, bytes.subarray(0, -SIGNATURE_BYTES))
  return backend.verify(signer, message, bytes.subarray(-SIGNATURE_BYTES))
}

/**
 * Any writer may add a file, and remove any. A removal cannot be undone, so where anyone may write, those who are not
 * named as writers may remove only their own files. If nobody is named, all are equal, or nobody could clear up.
 */
export function mayState(permissions: Permissions, signer: PublicKey, kind: Claim['kind']): boolean {
  if (!permissions.holds(signer, 'write')) return false
  if (kind !== 'removal' || !permissions.holds(ANYONE, 'write')) return true
  const named = permissions.holders('write').filter((subject) => subject !== ANYONE)
  return named.length === 0 || named.includes(signer)
}

/** Whether a key may write, or might if it had not been revoked. */
export function wasWriter(permissions: Permissions, writer: PublicKey): boolean {
  if (permissions.roster?.hasWritten(writer)) return true
  return permissions.allows({ writer, role: 'write', accessClock: permissions.accessClock, isKeptBy: () => true })
}
