import { backend } from '#crypto'
import { NO_BYTES } from '../../codec/bytes.js'
import type { Entry } from './entry.js'

/** The same entry, with the same hash, without its payload. */
export function asStub(entry: Entry): Entry {
  const { payload, stub } = entry
  return stub ? entry : { ...entry, payload: NO_BYTES, stub: { digest: backend.sha256(payload), size: payload.length } }
}
