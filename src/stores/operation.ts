import type { Actor } from '../access/permissions.js'
import { malformed } from '../base/errors.js'
import { ByteWriter } from '../codec/bytes.js'
import * as cbor from '../codec/cbor.js'
import { hashToCid } from '../codec/cid.js'
import { checkUtf8, decodeText } from '../codec/utf8.js'
import { decodeValue, ValueReader } from '../codec/value-decoder.js'
import { writeValue } from '../codec/value-encoder.js'
import { keyToId, type PublicKey } from '../crypto/backend.js'
import { type PublicIdentity, publicIdentity } from '../crypto/identity/identity.js'
import { WHOLE } from '../log/format/chunking.js'
import { type Entry, orderKey } from '../log/format/entry.js'

/** What a write asked for. */
export interface Payload<Value = unknown> {
  op: string
  key: string | null
  value: Value
}

/** An entry of a store's log. It is a copy: changing it changes nothing in the store. */
export interface LogEntry<Value = unknown> {
  /** The entry's CID, in base32. */
  hash: string
  /** The store's address. */
  id: string
  /** The hashes of the entries that it follows. */
  next: string[]
  /** The writer's id, and the entry's depth in the log. */
  clock: { id: string; time: number }
  /** The writer's wall clock in milliseconds, raised to that of the entries it follows. */
  time: number
  identity: PublicIdentity
  /** The id of the account that the writer acted for. Set only for a device of an account. */
  account?: string
  payload: Payload<Value>
  /** Set if erasing or compacting has taken a part of the payload away. If nothing is left, its `op` is `'PRUNED'`. */
  pruned?: true
}

/** @internal */
export type Header = Pick<Entry, 'hash' | 'writer' | 'time' | 'depth' | 'parents'>

/** @internal */
export function toLogEntry<Value>(
  address: string,
  header: Header,
  payload: Payload<Value>,
  account?: PublicKey,
): LogEntry<Value> {
  const id = keyToId(header.writer)
  return {
    hash: hashToCid(header.hash),
    id: address,
    next: header.parents.map(hashToCid),
    clock: { id, time: header.depth },
    time: header.time,
    identity: publicIdentity(id),
    ...(account && { account: keyToId(account) }),
    payload,
  }
}

/** @internal The name of the operations that hold a checkpoint's data. See checkpoints/carriers.ts. */
export const CARRIER = ''

/** @internal The payload of a write: its form, then the CBOR array [op, key, value]. */
export function encodeOperation(op: string, key: string | null, value: unknown): Uint8Array {
  const writer = cbor.writeHead(new ByteWriter(256).byte(WHOLE), cbor.ARRAY, 3)
  writeValue(writer, op, 'op')
  writeValue(writer, key, 'key')
  writeValue(writer, value, 'value')
  return writer.view()
}

/** A well-formed write, as a view receives it. Its parts are decoded only when they are read. */
export class Operation {
  readonly op: string
  /** The key in UTF-8, or null. Copy it to keep it. */
  readonly encodedKey: Uint8Array | null
  /** The value in CBOR. Copy it to keep it. */
  readonly encodedValue: Uint8Array
  /** @internal */
  readonly header: Header
  /** @internal */
  readonly actor: Actor | undefined
  /** @internal Set for a remnant: the whole of it, as `encodeOperation` gives it. */
  remnant: Uint8Array | undefined
  readonly #address: string

  /** @internal Throws `MALFORMED` unless the bytes from `offset` are an operation. */
  constructor(address: string, header: Header, bytes: Uint8Array, offset: number, actor?: Actor) {
    const reader = new ValueReader(bytes)
    reader.offset = offset
    if (reader.head(cbor.ARRAY) !== 3) throw malformed('it is not a list of op, key and value')
    this.op = reader.text()
    if (reader.peek() === cbor.TEXT) {
      this.encodedKey = reader.bytes(reader.head(cbor.TEXT))
      checkUtf8(this.encodedKey, 0, this.encodedKey.length)
    } else if (reader.byte() === cbor.NULL) this.encodedKey = null
    else throw malformed('its key is neither text nor null')
    this.encodedValue = bytes.subarray(reader.offset)
    reader.check()
    reader.end()
    this.header = header
    this.actor = actor
    this.#address = address
  }

  get key(): string | null {
    return this.encodedKey && decodeText(this.encodedKey)
  }

  /** A fresh copy on each read. */
  get value(): unknown {
    return decodeValue(this.encodedValue)
  }

  /** The entry's CID. */
  get hash(): string {
    return hashToCid(this.header.hash)
  }

  /** The writer's identity id. */
  get writer(): string {
    return keyToId(this.header.writer)
  }

  /** The id of the account that the writer acted for, if it is a device of one. */
  get account(): string | undefined {
    return this.actor && keyToId(this.actor.account)
  }

  /** Compares with `<` and `>` in log order, the same on every peer. */
  get order(): string {
    return orderKey(this.header)
  }

  /** The whole entry. */
  toEntry<Value = unknown>(): LogEntry<Value> {
    const payload = { op: this.op, key: this.key, value: this.value as Value }
    const entry = toLogEntry(this.#address, this.header, payload, this.actor?.account)
    return this.remnant ? { ...entry, pruned: true } : entry
  }
}

/** @internal A view throws for an operation that makes no sense, which then changes nothing. */
export function unlessSenseless<T>(operation: Operation | undefined, read: (operation: Operation) => T): T | undefined {
  try {
    return operation && read(operation)
  } catch {
    return undefined
  }
}
