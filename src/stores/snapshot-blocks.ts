// The bytes of a snapshot: a head, and then the view in blocks. Each block is checked, and in a private store sealed, by
// itself, so that a large snapshot is made in short steps.
import { backend } from '#crypto'
import { pacer } from '../base/pacing.js'
import { type ByteReader, ByteWriter, concatBytes } from '../codec/bytes.js'
import { readChecked, withChecksum } from '../crypto/checksum.js'
import { SEAL_BYTES } from '../crypto/sealing.js'
import type { Keyring } from './keyring.js'

const BLOCK_BYTES = 256 * 1024
const DIGEST_BYTES = 8

const digestOf = (block: Uint8Array): string => backend.sha256(block).slice(0, DIGEST_BYTES)

/** A sealed block opens only after the one before it, and the first only under its head. */
const boundAfter = (sealed: Uint8Array): Uint8Array => sealed.subarray(-SEAL_BYTES)

/** It takes the first of `pieces` at once, and the others as time allows. */
export async function encodeSnapshot(
  head: Uint8Array,
  pieces: Iterable<Uint8Array>,
  keyring: Keyring | undefined,
): Promise<Uint8Array> {
  const pace = pacer()
  const plain: Uint8Array[] = []
  for (const piece of pieces) {
    plain.push(piece)
    await pace(piece.length)
  }
  const length = plain.reduce((total, piece) => total + piece.length, 0)
  const count = Math.ceil(length / BLOCK_BYTES)
  const digests = new ByteWriter(count * DIGEST_BYTES)
  const frontOf = (): Uint8Array =>
    new ByteWriter()
      .block(withChecksum(head.length, (writer) => writer.block(head).varint(length).bytes(digests.buffer)))
      .view()
  const start = frontOf().length
  const bytes = new Uint8Array(start + length + (keyring ? count * SEAL_BYTES : 0))
  let [at, bound] = [start, head]
  for (const parts of blocksOf(plain.reverse())) {
    const from = at
    for (const part of keyring ? [keyring.sealSnapshot(concatBytes(parts), bound)] : parts) {
      bytes.set(part, at)
      at += part.length
    }
    const block = bytes.subarray(from, at)
    digests.binary(digestOf(block))
    bound = boundAfter(block)
    await pace(block.length)
  }
  bytes.set(frontOf())
  return bytes
}

/** Empties the stack, so that a piece which is done with can be collected. */
function* blocksOf(stack: Uint8Array[]): Generator<Uint8Array[]> {
  let [parts, room]: [Uint8Array[], number] = [[], BLOCK_BYTES]
  for (let piece = stack.pop(); piece; piece = stack.pop()) {
    if (piece.length > room) stack.push(piece.subarray(room))
    parts.push(piece.subarray(0, room))
    room -= piece.length
    if (room > 0) continue
    yield parts
    ;[parts, room] = [[], BLOCK_BYTES]
  }
  if (room < BLOCK_BYTES) yield parts
}

/** Throws for damage. `open` gives the view's bytes, or nothing if they are sealed for another identity. */
export function decodeSnapshot(
  file: ByteReader,
  keyring: Keyring | undefined,
): { head: Uint8Array; open(): Uint8Array | undefined } {
  const reader = readChecked(file.block('its head', Infinity))
  if (!reader) throw new Error('its checksum is wrong')
  const head = reader.block('its head', Infinity)
  const open = (): Uint8Array | undefined => {
    const [length, body] = [reader.varint(), file.rest()]
    const plain = keyring ? new Uint8Array(length) : body
    const step = BLOCK_BYTES + (keyring ? SEAL_BYTES : 0)
    for (let at = 0, bound = head; at * BLOCK_BYTES < length; at++) {
      const block = body.subarray(at * step, (at + 1) * step)
      if (digestOf(block) !== reader.binary(DIGEST_BYTES)) throw new Error('its checksum is wrong')
      if (!keyring) continue
      const opened = keyring.openSnapshot(block, bound)
      if (!opened) return undefined
      plain.set(opened, at * BLOCK_BYTES)
      bound = boundAfter(block)
    }
    return plain.subarray(0, length)
  }
  return { head, open }
}
