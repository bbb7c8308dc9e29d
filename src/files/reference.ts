import { describe, mistake, PlaitError } from '../base/errors.js'
import { FILES } from '../base/file-limits.js'
import { checkString, invalidArgument } from '../base/options/arguments.js'
import { binaryToHex, fromHex, hexToBinary, toHex } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import { encodeText, isWellFormed } from '../codec/utf8.js'
import type { Manifest } from '../log/format/manifest.js'
import type { Label } from './label.js'
import type { FileRef } from './types.js'

/** A reference that has the right form, for the right store. Only the file's header can show whether it is true. */
export interface CheckedRef {
  id: Hash
  key: Uint8Array | undefined
  size: number
  type: string
}

const HEX = /^[0-9a-f]{64}$/

export function refOf({ cid }: Manifest, id: Hash, size: number, { name, type, key }: Label): FileRef {
  return { id: binaryToHex(id), store: cid, ...(key && { key: toHex(key) }), name, type, size }
}

export function checkRef(manifest: Manifest, given: unknown): CheckedRef {
  const { id, store, key, type, size } = Object(given) as Partial<Record<keyof FileRef, unknown>>
  const isHex = (value: unknown): value is string => typeof value === 'string' && HEX.test(value)
  const isSize = Number.isSafeInteger(size) && (size as number) >= 0
  if (!isHex(id) || typeof store !== 'string' || typeof type !== 'string' || !isSize)
    throw invalidArgument('ref', 'a reference that `put` gave', given)
  if (store !== manifest.cid) {
    throw mistake(`The file belongs to the store ${describe(store)}, and not to ${describe(manifest.name)}`)
  }
  if (manifest.salt ? !isHex(key) : key !== undefined) throw forged('key')
  return { id: hexToBinary(id) as Hash, key: isHex(key) ? fromHex(key) : undefined, size: size as number, type }
}

export function forged(field: 'key' | 'size'): PlaitError {
  return mistake(`The reference has been changed: its ${field} is not the file's`)
}

export function checkName(given: unknown): string {
  const name = checkString('name', given)
  if (!isWellFormed(name)) throw invalidArgument('name', 'well-formed text', name)
  if (encodeText(name).length <= FILES.nameBytes) return name
  throw new PlaitError('TOO_LARGE', `A file's name can have at most ${FILES.nameBytes} bytes`)
}

/** A type may end up in an HTTP header, and a `Blob` drops one that is not printable ASCII. */
export function checkType(given: unknown): string {
  const type = checkString('type', given)
  if (type.length <= FILES.typeBytes && /^[ -~]*$/.test(type)) return type
  throw invalidArgument('type', `a media type of at most ${FILES.typeBytes} ASCII characters`, type)
}
