// The text of a cursor: a version, and then in base64url
//
//   checksum, store, device, restore, shown ranges, anchors' positions, anchors' digest, [position, is added, done, basis]
//
// It holds positions and parts of hashes, and nothing of what was written.
import { base64url } from 'multiformats/bases/base64'
import { type Range, rangeAt } from '../../base/containers/ranges.js'
import { malformed, messageOf, PlaitError } from '../../base/errors.js'
import type { Binary, ByteReader } from '../../codec/bytes.js'
import { CHECKSUM_BYTES, readChecked, withChecksum } from '../../crypto/checksum.js'

const VERSION = 'c1'
export const MOST_ANCHORS = 16
const MOST_CHARACTERS = 16 * 1024 * 1024

/** Names one copy of a log. Each part is a checksum. */
export interface Origin {
  readonly store: Binary
  readonly device: Binary
  readonly restore: Binary
}

/** An entry of which only the first `done` changes were given. */
export interface OpenStep {
  readonly position: number
  readonly isAdded: boolean
  readonly done: number
  /** Tells apart the sets of checkpoints under which `done` was counted. */
  readonly basis: number
}

export interface CursorFields extends Origin {
  readonly shown: Range[]
  readonly anchors: readonly number[]
  readonly digest: Binary
  readonly openStep: OpenStep | undefined
}

export function invalidCursor(reason: string): PlaitError {
  return new PlaitError('INVALID_CURSOR', `The cursor ${reason}. Leave it out to read the changes from the start`)
}

export function encodeCursor({ store, device, restore, shown, anchors, digest, openStep }: CursorFields): string {
  const bytes = withChecksum(64, (writer) => {
    writer.binary(store).binary(device).binary(restore).ranges(shown)
    writer.list(anchors, (position) => writer.varint(position)).binary(digest)
    if (openStep)
      writer.varint(openStep.position).byte(Number(openStep.isAdded)).varint(openStep.done).varint(openStep.basis)
  })
  return VERSION + base64url.baseEncode(bytes)
}

/** Anyone can compute a checksum, so the rest is checked too. */
function readFields(reader: ByteReader): CursorFields {
  const checksum = (): Binary => reader.binary(CHECKSUM_BYTES)
  const [store, device, restore, shown] = [checksum(), checksum(), checksum(), reader.ranges()]
  if (shown.some(({ from, to }, at) => from >= to || !Number.isSafeInteger(to) || from === shown[at - 1]?.to))
    throw malformed('its ranges are not apart')
  const [anchors, digest] = [reader.list('anchors', MOST_ANCHORS, () => reader.varint()), checksum()]
  const openStep =
    reader.remaining > 0
      ? {
          position: reader.varint(),
          isAdded: reader.bounded('a flag', 1) === 1,
          done: reader.varint(),
          basis: reader.varint(),
        }
      : undefined
  reader.end()
  if (openStep && openStep.isAdded === Boolean(rangeAt(shown, openStep.position)))
    throw malformed('its last step does not fit its ranges')
  if (anchors.length === 0 && (openStep || shown.length > 0)) throw malformed('it has no anchor')
  return { store, device, restore, shown, anchors, digest, openStep }
}

export function decodeCursor(text: string): CursorFields {
  try {
    if (!text.startsWith(VERSION) || text.length > MOST_CHARACTERS) throw malformed('it has another form')
    const reader = readChecked(base64url.baseDecode(text.slice(VERSION.length)))
    if (!reader) throw malformed('it was cut short or altered')
    return readFields(reader)
  } catch (error) {
    throw invalidCursor(`is not one that changes() gave: ${messageOf(error)}`)
  }
}
