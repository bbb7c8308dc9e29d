// The messages of the y-websocket protocol.
import { createDecoder, readVarUint, readVarUint8Array } from 'lib0/decoding'
import { encode, writeVarUint, writeVarUint8Array } from 'lib0/encoding'
import { messageYjsSyncStep1, messageYjsSyncStep2, messageYjsUpdate } from 'y-protocols/sync'

const SYNC = 0
const AWARENESS = 1

/** The numbers that each kind of message starts with. */
const HEADS = {
  step1: [SYNC, messageYjsSyncStep1],
  step2: [SYNC, messageYjsSyncStep2],
  update: [SYNC, messageYjsUpdate],
  awareness: [AWARENESS],
}

type Kind = keyof typeof HEADS

export function encodeMessage(kind: Kind, body: Uint8Array): Uint8Array {
  return encode((encoder) => {
    for (const number of HEADS[kind]) writeVarUint(encoder, number)
    writeVarUint8Array(encoder, body)
  })
}

/** Gives nothing for any other kind, such as one that an app has added, and throws for a broken message. */
export function decodeMessage(bytes: Uint8Array): { kind: Kind; body: Uint8Array } | undefined {
  const decoder = createDecoder(bytes)
  const type = readVarUint(decoder)
  if (type !== SYNC && type !== AWARENESS) return undefined
  const step = type === SYNC ? readVarUint(decoder) : undefined
  const kind = (Object.keys(HEADS) as Kind[]).find((name) => HEADS[name][1] === step)
  const body = readVarUint8Array(decoder)
  // lib0 would read on past the message, into whatever shares its buffer.
  if (!kind || decoder.pos > bytes.length) throw new Error('it is cut short, or of an unknown kind')
  return { kind, body: body.slice() }
}
