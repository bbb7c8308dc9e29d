import { CHECKPOINTS } from '../../base/checkpoint-limits.js'
import { malformed } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import { FORMAT } from '../../base/limits.js'
import { WIRE } from '../../base/sync-limits.js'
import { ByteReader, ByteWriter } from '../../codec/bytes.js'
import { type Hash, readHash } from '../../codec/cid.js'
import { decodeText, encodeText } from '../../codec/utf8.js'
import { TAG_BYTES } from '../../crypto/backend.js'

/** The versions of the protocol that this side speaks. A link uses the newest that both sides do. */
export const OLDEST_PROTOCOL = 1
export const NEWEST_PROTOCOL = 2

/** The most that a WebSocket close frame can carry. */
export const CLOSE_REASON_BYTES = 123

/** What one replica holds. The heads are left out when they are many. */
export interface Summary {
  digest: Hash
  count: number
  heads: readonly Hash[]
  /** It keeps only the payloads that it asks for. Only protocol 2 can say so. */
  isPartial?: boolean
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
  read: (reader) => readHash(reader),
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
  write(writer, value) {
    listedHeads.write(writer.binary(value.digest).varint(value.count), value.heads)
    if (value.isPartial) writer.byte(1)
  },
  read(reader) {
    const fields = { digest: hash.read(reader), count: reader.varint(), heads: listedHeads.read(reader) }
    if (reader.remaining === 0) return fields
    if (reader.byte() !== 1) throw malformed('a summary has an unknown flag')
    return { ...fields, isPartial: true }
  },
}

const block = (what: string, limitBytes: number): Field<Uint8Array> => ({
  write: (writer, value) => writer.block(value),
  read: (reader) => reader.block(what, limitBytes),
})

const statement = block('a statement', FILES.statementBytes)

const rankedFile: Field<{ id: Hash; rank: number }> = {
  write: (writer, { id, rank }) => writer.binary(id).varint(rank),
  read: (reader) => ({ id: readHash(reader), rank: reader.varint() }),
}

const channel = number()
const hops = number(WIRE.hops)
const transfer = number()
const time = number(FORMAT.clock)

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
  pack: { channel, ackMayWait: flag, pack: rest(FORMAT.packWeight) },
  ack: { request: number(), bits: rest(WIRE.answerBytes) },
  refuse: { request: number(), code: text(64), reason: text(WIRE.textBytes) },
  live: { channel },
  sync: { channel, id: number() },
  synced: { channel, id: number() },
  offer: { channel, pack: rest(FORMAT.packWeight) },
  signal: { channel, hops, bytes: rest(WIRE.signalBytes) },
  consents: { log: hash },
  decline: { channel, code: text(64), reason: text(WIRE.textBytes) },
  acks: { requests: list('requests', WIRE.delayedAcks, number()) },
  // From here on, protocol 2.
  receipt: { time },
  begin: { transfer, key: hash, size: number(FORMAT.packWeight), resumes: flag },
  resume: { transfer, offset: number(FORMAT.packWeight), digest: hash },
  part: { transfer, offset: number(FORMAT.packWeight), bytes: rest(FORMAT.packWeight) },
  finish: { transfer, head: rest(WIRE.headBytes) },
  abandon: { transfer },
  fileGreeting: { channel, wantsList: flag },
  filePull: { channel },
  fileCompare: { channel, digests: rest(FILES.buckets * 8) },
  fileOffer: { channel, files: list('files', FILES.offeredFiles, rankedFile) },
  fileStatements: { channel, statements: list('statements', FILES.statementsAtOnce, statement) },
  fileKeep: { channel, isOwed: flag, statement },
  fileFill: { channel },
  fileAsk: { channel, id: hash, blocks: list('blocks', FILES.askedBlocks, number()) },
  fileBlock: { channel, bytes: rest(FILES.chunkBytes + TAG_BYTES) },
  payloadAsk: { channel, offset: number(FORMAT.payloadBytes), hashes: list('hashes', CHECKPOINTS.askedPayloads, hash) },
  receipts: { channel, bytes: rest(WIRE.answerBytes) },
}

type Layouts = typeof LAYOUTS
type Values<Layout> = { [Name in keyof Layout]: Layout[Name] extends Field<infer T> ? T : never }

export type Message = { [Type in keyof Layouts]: { type: Type } & Values<Layouts[Type]> }[keyof Layouts]
export type MessageOf<Type extends Message['type']> = Extract<Message, { type: Type }>

const REQUESTS = ['pack', 'ask', 'offer', 'consents', 'payloadAsk', 'receipts'] as const

/** The messages that are answered, and cost credit. */
export type RequestMessage = MessageOf<(typeof REQUESTS)[number]> | FileRequest

/** The requests about a store's files, which travel on its channel. */
export type FileRequest = Extract<Message, { type: `file${string}` }>

export function isFileRequest(message: Message): message is FileRequest {
  return message.type.startsWith('file')
}

export function isRequest(message: Message): message is RequestMessage {
  return (REQUESTS as readonly string[]).includes(message.type) || isFileRequest(message)
}

/** The messages about one channel that get no answer. */
export type ChannelNotification = MessageOf<
  'state' | 'close' | 'pause' | 'demand' | 'decline' | 'live' | 'sync' | 'synced' | 'signal'
>
export type Notification = MessageOf<'want' | 'manifest' | 'open'> | ChannelNotification

/** The messages that may come in parts. */
export function isSplittable(message: Message): boolean {
  return (
    message.type === 'manifest' || (isRequest(message) && message.type !== 'consents' && message.type !== 'fileAsk')
  )
}

/** What a peer of protocol 2 adds to its greeting. */
export interface HelloExtension {
  /** Its clock, in milliseconds since 1970. */
  time: number
  isRelay: boolean
}

export function encodeExtension(extension: HelloExtension): Uint8Array {
  return new ByteWriter().varint(extension.time).byte(Number(extension.isRelay)).view()
}

/** Further bytes are for later versions. */
export function decodeExtension(bytes: Uint8Array): HelloExtension {
  const reader = new ByteReader(bytes)
  return { time: time.read(reader), isRelay: flag.read(reader) }
}

/** Acknowledges a pack from which void entries were left out. */
export const LEFT_OUT: Uint8Array = Uint8Array.of(1)

/** The credit that a request of this size takes. */
export function costOf(messageBytes: number): number {
  return Math.max(messageBytes, WIRE.requestBytes)
}

export function isWhole(acknowledgement: Uint8Array): boolean {
  return acknowledgement.length === 0
}

const TYPES = Object.keys(LAYOUTS) as Message['type'][]
const FIELDS = TYPES.map((type) => Object.entries(LAYOUTS[type]) as [string, Field<unknown>][])
const TYPES_OF_PROTOCOL_1 = TYPES.indexOf('receipt')

/** The longest start of a text that fits in so many bytes of UTF-8. */
export function clip(value: string, limitBytes: number): string {
  return value.slice(0, new TextEncoder().encodeInto(value, new Uint8Array(limitBytes)).read)
}

export function encodeMessage(message: Message): Uint8Array {
  const code = TYPES.indexOf(message.type)
  const body = 'pack' in message ? message.pack : 'bytes' in message ? message.bytes : undefined
  const writer = new ByteWriter(64 + (body?.length ?? 0)).byte(code)
  for (const [name, field] of FIELDS[code]) field.write(writer, (message as Record<string, unknown>)[name])
  return writer.view()
}

/** The length of a message's encoding without its last field. */
export function headBytesOf(message: Message): number {
  const writer = new ByteWriter().byte(0)
  for (const [name, field] of FIELDS[TYPES.indexOf(message.type)].slice(0, -1)) {
    field.write(writer, (message as Record<string, unknown>)[name])
  }
  return writer.length
}

export function decodeMessage(bytes: Uint8Array, protocol: number = NEWEST_PROTOCOL): Message {
  if (bytes.length === 0) throw malformed('a message is empty')
  const reader = new ByteReader(bytes)
  const code = reader.byte()
  if (code >= (protocol > 1 ? TYPES.length : TYPES_OF_PROTOCOL_1)) throw malformed(`message type ${code} is unknown`)
  const message: Record<string, unknown> = { type: TYPES[code] }
  for (const [name, field] of FIELDS[code]) message[name] = field.read(reader)
  reader.end()
  if (protocol < 2 && (message.summary as Summary | undefined)?.isPartial) throw malformed('a summary is too long')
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
