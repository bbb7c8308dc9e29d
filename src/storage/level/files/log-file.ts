// LevelDB's write-ahead logs and its MANIFEST are both made of blocks of 32 KiB. A record lies in one or more fragments,
// each of which has a checksum, a length and a type, and stays within its block.
import { concatBytes } from '../../../codec/bytes.js'
import { crcOf, isStoredAt } from './checksum.js'

const BLOCK_BYTES = 32 * 1024
const HEADER_BYTES = 7
const [FULL, FIRST, MIDDLE, LAST] = [1, 2, 3, 4]

/** A file is `torn` if only its last record is incomplete, as after a kill or a power cut. */
export type Condition = 'whole' | 'torn' | 'damaged'

/** The records whose fragments are all intact. */
export function readLogFile(file: Buffer): { records: Uint8Array[]; condition: Condition } {
  const records: Uint8Array[] = []
  let fragments: Uint8Array[] | undefined
  let isDamaged = false
  let at = 0
  while (at < file.length) {
    const blockEnd = at - (at % BLOCK_BYTES) + BLOCK_BYTES
    if (at + HEADER_BYTES > blockEnd) {
      at = blockEnd
      continue
    }
    if (at + HEADER_BYTES > file.length) break
    const [end, type] = [at + HEADER_BYTES + file.readUInt16LE(at + 4), file[at + 6]]
    if (end <= blockEnd && end > file.length) break
    const isIntact = end <= blockEnd && isStoredAt(file, at, crcOf(file.subarray(at + 6, end)))
    const fitsIn = type === FULL || type === FIRST ? !fragments : (type === MIDDLE || type === LAST) && fragments
    isDamaged ||= !isIntact || !fitsIn
    if (!isIntact) fragments = undefined
    else if (type === FULL || type === FIRST) fragments = []
    fragments?.push(file.subarray(at + HEADER_BYTES, end))
    if (fragments && (type === FULL || type === LAST)) {
      records.push(concatBytes(fragments))
      fragments = undefined
    }
    at = Math.min(end, blockEnd)
  }
  return { records, condition: isDamaged ? 'damaged' : fragments || at < file.length ? 'torn' : 'whole' }
}
