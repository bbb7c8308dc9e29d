// In a backup a store's files follow its entries. A file may be evicted or removed while the backup is being written, so
// the root cannot count them, and markers between the raw blocks say what comes next.
import * as dagCbor from '@ipld/dag-cbor'
import { malformed } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import { type Block, blockOf } from '../blocks.js'

/** `statements` have no blocks. A `file` is followed by its blocks, or by some of them and `cut`. */
export type Marker = { statements: Uint8Array[] } | { file: Uint8Array } | { cut: true } | { end: true }

export const markerBlock = (marker: Marker): Block => blockOf(dagCbor.encode(marker))

function decode(bytes: Uint8Array): unknown {
  try {
    return dagCbor.decode(bytes)
  } catch {
    return undefined
  }
}

export function readMarker({ cid, bytes }: Block): Marker {
  const { statements, file, cut, end } = Object(cid.code === dagCbor.code && decode(bytes))
  const isStatement = (value: unknown): value is Uint8Array => value instanceof Uint8Array
  if (Array.isArray(statements) && statements.length <= FILES.statementsAtOnce && statements.every(isStatement))
    return { statements }
  if (isStatement(file)) return { file }
  if (cut === true) return { cut }
  if (end === true) return { end }
  throw malformed('a block is not where a file should begin')
}
