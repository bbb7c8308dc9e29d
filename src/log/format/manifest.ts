import { backend } from '#crypto'
import { type AccessList, normalizeAccess } from '../../access/access-list.js'
import { hasCode, malformed, PlaitError, tooNew, toPlaitError } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import { checkText } from '../../base/options/arguments.js'
import { equalBytes, fromBinary } from '../../codec/bytes.js'
import { type CidText, type Hash, hashToCid } from '../../codec/cid.js'
import { decodeDag, encodeDag } from '../../codec/dag-cbor.js'
import { encodeText, isWellFormed } from '../../codec/utf8.js'
import { decodeValue } from '../../codec/value-decoder.js'
import { KEY_BYTES, type PublicKey, toPublicKey } from '../../crypto/backend.js'
import { type Storage, wrapStorageErrors } from '../../storage/storage.js'

const MANIFEST_VERSION = 2
export const MANIFEST_SALT_BYTES = 16

export interface ManifestFields {
  readonly name: string
  readonly type: string
  /** The version of the type's operations. */
  readonly typeVersion: number
  readonly access: AccessList
  /** An encoded value. */
  readonly meta: Uint8Array | undefined
  /** Set for a private store, whose address nobody can guess from its name. */
  readonly salt?: Uint8Array
  /** Set for a log of an account or a workspace, which makes the manifest one of version 2. See roster/scope.ts. */
  readonly scope?: Uint8Array
}

/** What a store is. Its hash names the log. */
export interface Manifest extends ManifestFields {
  readonly id: Hash
  readonly cid: CidText
  readonly bytes: Uint8Array
}

export function checkLabel(what: string, value: unknown, limitBytes: number): string {
  const text = checkText(what, value)
  if (text.length > limitBytes || encodeText(text).length > limitBytes) {
    throw new PlaitError('TOO_LARGE', `${what} can be at most ${limitBytes} bytes long`)
  }
  if (!isWellFormed(text)) throw new PlaitError('INVALID_ARGUMENT', `${what} holds a lone surrogate`)
  return text
}

export function createManifest(fields: ManifestFields): Manifest {
  const { owner, admin, write, anyone } = fields.access
  if (anyone && fields.salt) {
    throw new PlaitError('INVALID_ARGUMENT', "A private store has only members, so '*' cannot write to it")
  }
  const bytes = encodeDag({
    v: fields.scope ? MANIFEST_VERSION : 1,
    // As bytes, because common CBOR decoders drop a leading U+FEFF from text.
    name: encodeText(checkLabel('The name of a store', fields.name, FORMAT.nameBytes)),
    type: checkLabel('The name of a type', fields.type, FORMAT.typeBytes),
    typeVersion: fields.typeVersion,
    access: { owner: owner.map(fromBinary), admin: admin.map(fromBinary), write: write.map(fromBinary), anyone },
    ...(fields.meta && { meta: fields.meta }),
    ...(fields.salt && { private: fields.salt }),
    ...(fields.scope && { scope: fields.scope }),
  })
  if (bytes.length > FORMAT.manifestBytes) {
    const message = `A store's meta and access lists can take ${FORMAT.manifestBytes} bytes together, not ${bytes.length}`
    throw new PlaitError('TOO_LARGE', message)
  }
  const id = backend.sha256(bytes)
  return { ...fields, id, cid: hashToCid(id), bytes }
}

function asBytes(value: unknown, length?: number): Uint8Array {
  if (value instanceof Uint8Array && value.length === (length ?? value.length)) return value
  throw malformed('The manifest has a field of the wrong type')
}

function readFields(raw: Record<string, unknown>): ManifestFields {
  const access = raw.access as Record<keyof AccessList, unknown>
  const keys = (list: unknown): PublicKey[] => (list as unknown[]).map((key) => toPublicKey(asBytes(key, KEY_BYTES)))
  const meta = raw.meta === undefined ? undefined : asBytes(raw.meta)
  if (meta) decodeValue(meta)
  if (!Number.isSafeInteger(raw.typeVersion)) throw malformed('The manifest has no type version')
  return {
    name: new TextDecoder('utf-8', { ignoreBOM: true }).decode(asBytes(raw.name)),
    type: raw.type as string,
    typeVersion: raw.typeVersion as number,
    access: normalizeAccess({
      owner: keys(access.owner),
      admin: keys(access.admin),
      write: keys(access.write),
      anyone: access.anyone === true,
    }),
    meta,
    salt: raw.private === undefined ? undefined : asBytes(raw.private, MANIFEST_SALT_BYTES),
    scope: raw.scope === undefined ? undefined : asBytes(raw.scope),
  }
}

/** Accepts only the bytes that `createManifest` would write, so a manifest has only one encoding. */
export function decodeManifest(bytes: Uint8Array): Manifest {
  if (bytes.length > FORMAT.manifestBytes) throw malformed('The manifest is too large')
  try {
    const raw = decodeDag(bytes) as Record<string, unknown>
    if (typeof raw.v === 'number' && raw.v > MANIFEST_VERSION) {
      throw tooNew(`This store, of format ${raw.v},`)
    }
    const manifest = createManifest(readFields(raw))
    if (!equalBytes(manifest.bytes, bytes)) throw malformed('The manifest is not in canonical form')
    return manifest
  } catch (error) {
    throw toPlaitError(error, 'MALFORMED', 'The manifest cannot be read')
  }
}

/** A damaged manifest counts as absent: a peer, or the options that made it, can supply it again, as `known` does. */
export async function loadManifest(storage: Storage, cid: CidText, known?: Manifest): Promise<Manifest | undefined> {
  const bytes = await wrapStorageErrors(() => storage.manifest(cid))
  return bytes && (hashToCid(backend.sha256(bytes)) === cid ? decodeManifest(bytes) : known)
}

/**
 * Like `loadManifest`, but gives nothing for a newer format, so that one such store does not break a list of stores.
 */
export function loadKnownManifest(storage: Storage, cid: CidText): Promise<Manifest | undefined> {
  return loadManifest(storage, cid).catch((error: unknown) =>
    hasCode(error, 'UNSUPPORTED') ? undefined : Promise.reject(error),
  )
}
