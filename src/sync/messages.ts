import { malformed } from '../base/errors.js'
import { FORMAT, WIRE } from '../base/limits.js'
import { ByteReader, ByteWriter } from '../codec/bytes.js'
import { HASH_BYTES, type Hash } from '../codec/cid.js'
import { decodeText, encodeText } from '../codec/utf8.js'

export const PROTOCOL_VERSION = 1

/** The most that a WebSocket close frame can carry. */
export const CLOSE_REASON_BYTES = 123

/** What one replica holds. The heads are left out when they are many. */
export interface Summary {
  digest: Hash
  count: number
  heads: readonly Hash[]
}

interface Field<T> {
  write(writer: ByteWriter, value: T): void
  read(reader: ByteReader): T
}

const number = (limit = Number.MAX_SAFE_INTEGER): Field<number> => ({
  write: (writer, value) => writer.varint(value),
  read: (reader) => reader.bounded('a number', limit),
})

const flag: Field<boolean> = {
  write: (writer, value) => writer.byte(Number(value)),
  read: (reader) => reader.bounded('a flag', 1) === 1,
}

const hash: Field<Hash> = {
  write: (writer, value) => writer.binary(value),
  read: (reader) => reader.binary(HASH_BYTES),
}

const list = <T>(what: string, limit: number, item: Field<T>): Field<readonly T[]> => ({
  write: (writer, values) => writer.list(values, (value) => item.write(writer, value)),
  read: (reader) => reader.list(what, limit, () => item.read(reader)),
})
const text = (limitBytes: number): Field<string> => ({
  write: (writer, value) => writer.block(encodeText(clip(value, limitBytes))),
  read: (reader) => decodeText(reader.block('a text', limitBytes)),
})

const rest = (limitBytes: number): Field<Uint8Array> => ({
  write: (writer, value) => writer.bytes(value),
  read(reader) {
    if (reader.remaining > limitBytes) throw malformed(`a message holds more than ${limitBytes} bytes`)
    return reader.rest()
  },
})

const listedHeads = list('hashes', WIRE.listedHeads, hash)

const summary: Field<Summary> = {
  write: (writer, value) => listedHeads.write(writer.binary(value.digest).varint(value.count), value.heads),
  read: (reader) => ({ digest: hash.read(reader), count: reader.varint(), heads: listedHeads.read(reader) }),
}

const channel = number()
const hops = number(WIRE.hops)

/** Each message is its type's position in this table, as one byte, and then its fields in order. */
const LAYOUTS = {
  want: { log: hash },
  ping: {},
  pong: {},
  manifest: { bytes: rest(FORMAT.manifestBytes) },
  // A y-websocket client that has the wrong URL would take a type below 4 for its own, and think itself synced.
  hello: { oldest: number(), newest: number(), peerId: text(WIRE.peerIdBytes), extension: rest(WIRE.textBytes) },
  open: { channel, log: hash, hops, summary },
  state: { channel, wantsReply: flag, summary },
  close: { channel },
  pause: { channel },
  demand: { channel, hops },
  ask: { channel, hashes: list('hashes', WIRE.askedHashes, hash) },
  pack: { channel, unhurried: flag, pack: rest(FORMAT.packWeight) },
  ack: { request: number(), bits: rest(WIRE.askedHashes / 8) },
  refuse: { request: number(), code: text(64), reason: text(WIRE.textBytes) },
  live: { channel },
  sync: { channel, id: number() },
  synced: { channel, id: number() },
  offer: { channel, pack: rest(FORMAT.packWeight) },
  signal: { channel, hops, bytes: rest(WIRE.signalBytes) },
  consents: { log: hash },
  decline: { channel, code: text(64), reason: text(WIRE.textBytes) },
  acks: { requests: list('requests', WIRE.heldAcks, number()) },
}

type Layouts = typeof LAYOUTS
type Values<Layout> = { [Name in keyof Layout]: Layout[Name] extends Field<infer T> ? T : never }

export type Message = { [Type in keyof Layouts]: { type: Type } & Values<Layouts[Type]> }[keyof Layouts]
export type MessageOf<Type extends Message['type']> = Extract<Message, { type: Type }>

/** The messages that are answered, and cost credit. */
export type RequestMessage = MessageOf<'ask' | 'pack' | 'offer' | 'consents'>

/** Acknowledges a pack from which void entries were left out. */
export const LEFT_OUT: Uint8Array = Uint8Array.of(1)

export function isWhole(acknowledgement: Uint8Array): boolean {
  return acknowledgement.length === 0
}

const TYPES = Object.keys(LAYOUTS) as Message['type'][]
const FIELDS = TYPES.map((type) => Object.entries(LAYOUTS[type]) as [string, Field<unknown>][])

/** The longest start of a text that fits in so many bytes of UTF-8. */
export function clip(value: string, limitBytes: number): string {
  return value.slice(0, new TextEncoder().encodeInto(value, new Uint8Array(limitBytes)).read)
}

export function encodeMessage(message: Message): Uint8Array {
  const code = TYPES.indexOf(message.type)
  const writer = new ByteWriter(64 + ('pack' in message ? message.pack.length : 0)).byte(code)
  for (const [name, field] of FIELDS[code]) field.write(writer, (message as Record<string, unknown>)[name])
  return writer.view()
}

export function decodeMessage(bytes: Uint8Array): Message {
  if (bytes.length === 0) throw malformed('a message is empty')
  const reader = new ByteReader(bytes)
  const code = reader.byte()
  if (code >= TYPES.length) throw malformed(`message type ${code} is unknown`)
  const message: Record<string, unknown> = { type: TYPES[code] }
  for (const [name, field] of FIELDS[code]) message[name] = field.read(reader)
  reader.end()
  return message as Message
}

export function toBits(flags: readonly boolean[]): Uint8Array {
  const bits = new Uint8Array(Math.ceil(flags.length / 8))
  for (const [index, set] of flags.entries()) if (set) bits[index >> 3] |= 1 << (index & 7)
  return bits
}

export function fromBits(bits: Uint8Array, count: number): boolean[] {
  return Array.from({ length: count }, (_, index) => (bits[index >> 3] & (1 << (index & 7))) !== 0)
}
