import { yielder } from '../../base/async/yielding.js'
import { type ByteReader, ByteWriter, concatBytes } from '../../codec/bytes.js'
import { CHECKSUM_BYTES, checksumOf, readChecked, withChecksum } from '../../crypto/checksum.js'
import { SEAL_BYTES } from '../../crypto/encryption/key-derivation.js'
import type { Keyring } from '../encryption/keyring.js'

const BLOCK_BYTES = 256 * 1024

/**
 * Each encrypted block is bound to the last bytes of the one before it, and the first to the snapshot's head. So blocks
 * cannot be reordered, or moved to another snapshot.
 */
const boundAfter = (sealed: Uint8Array): Uint8Array => sealed.subarray(-SEAL_BYTES)

/**
 * Gives a snapshot's bytes in parts, which may share memory with `pieces`. The first piece is taken before this returns
 * its promise. The rest are taken in steps, between which other work runs.
 */
export async function encodeSnapshot(
  head: Uint8Array,
  pieces: Iterable<Uint8Array>,
  keyring: Keyring | undefined,
): Promise<Uint8Array[]> {
  const pace = yielder()
  const blocks: Uint8Array[] = []
  const digests = new ByteWriter()
  let [length, bound] = [0, head]
  for (const plain of blocksOf(pieces)) {
    const block = keyring?.sealSnapshot(plain, bound) ?? plain
    blocks.push(block)
    digests.binary(checksumOf(block))
    length += plain.length
    bound = boundAfter(block)
    await pace(plain.length)
  }
  const front = withChecksum(64, (writer) => writer.block(head).varint(length).bytes(digests.view()))
  return [new ByteWriter().block(front).view(), ...blocks]
}

function* blocksOf(pieces: Iterable<Uint8Array>): Generator<Uint8Array> {
  let [parts, room]: [Uint8Array[], number] = [[], BLOCK_BYTES]
  for (let piece of pieces) {
    for (; piece.length >= room; room = BLOCK_BYTES) {
      const part = piece.subarray(0, room)
      yield parts.length > 0 ? concatBytes([...parts, part]) : part
      piece = piece.subarray(room)
      parts = []
    }
    parts.push(piece)
    room -= piece.length
  }
  if (room < BLOCK_BYTES) yield concatBytes(parts)
}

function mismatch(): never {
  throw new Error('its checksum is wrong')
}

/** Throws for damage. `open` gives the view's bytes, or nothing if they are sealed for another identity. */
export function decodeSnapshot(
  file: ByteReader,
  keyring: Keyring | undefined,
): { head: Uint8Array; open(): Uint8Array | undefined } {
  const reader = readChecked(file.block('its head', Infinity)) ?? mismatch()
  const head = reader.block('its head', Infinity)
  const open = (): Uint8Array | undefined => {
    const [length, body] = [reader.varint(), file.rest()]
    const plain = keyring ? new Uint8Array(length) : body
    const step = BLOCK_BYTES + (keyring ? SEAL_BYTES : 0)
    for (let at = 0, bound = head; at * BLOCK_BYTES < length; at++) {
      const block = body.subarray(at * step, (at + 1) * step)
      if (checksumOf(block) !== reader.binary(CHECKSUM_BYTES)) mismatch()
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
