// Layout 1 appended small commits to a journal file, and moved them to LevelDB in bulk. A journal is a run of frames:
// a marker, the length of the commits, the commits, and a CRC-32 of all that.
import CRC32 from 'crc-32'
import { hasCode } from '../../base/errors.js'
import { plainBytes } from '../../codec/bytes.js'
import { ValueReader } from '../../codec/value-decoder.js'
import type { Commit } from '../storage.js'

/** A number, and the random marker that starts each frame. No user's value can hold that, so none can pass for a frame. */
export const JOURNAL_NAME = /^journal-(\d+)-([0-9a-f]{16})$/
const MARKER_BYTES = 8
const WORD_BYTES = 4
const HEAD_BYTES = MARKER_BYTES + WORD_BYTES

export interface JournalCommit extends Pick<Commit, 'records' | 'index' | 'state'> {
  log: string
}

function readCommit(reader: ValueReader): JournalCommit {
  const block = (): Uint8Array => reader.block('a part of a commit', Infinity)
  const [log, _after] = [reader.text(), reader.varint()]
  const records = reader.list('records', Infinity, () => ({ end: reader.varint(), bytes: block() }))
  const index = reader.list('rows', Infinity, () => ({ key: block(), value: block() }))
  const [hasState, state] = [reader.byte(), block()]
  return { log, records, index, state: hasState ? state : undefined }
}

function commitsIn(frame: Uint8Array): JournalCommit[] | undefined {
  const commits: JournalCommit[] = []
  try {
    for (const reader = new ValueReader(frame); reader.remaining > 0; ) commits.push(readCommit(reader))
    return commits
  } catch (error) {
    if (hasCode(error, 'MALFORMED') || hasCode(error, 'TOO_LARGE')) return undefined
    throw error
  }
}

/** A frame that is torn or damaged is left out. Those after it stay, so that their log notices the gap. */
export function readJournal(file: Buffer, marker: Buffer): { commits: JournalCommit[]; isWhole: boolean } {
  const frames: JournalCommit[][] = []
  let readBytes = 0
  for (let at = file.indexOf(marker); at >= 0 && at + HEAD_BYTES <= file.length; at = file.indexOf(marker, at + 1)) {
    const end = at + HEAD_BYTES + file.readUInt32BE(at + MARKER_BYTES)
    if (end + WORD_BYTES > file.length || file.readInt32BE(end) !== CRC32.buf(file.subarray(at, end))) continue
    const commits = commitsIn(plainBytes(file.subarray(at + HEAD_BYTES, end)))
    if (!commits) continue
    frames.push(commits)
    readBytes += end + WORD_BYTES - at
  }
  return { commits: frames.flat(), isWhole: readBytes === file.length }
}
