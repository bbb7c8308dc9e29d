// The problem: LevelDB, as classic-level opens it, does not check what it reads. Given a damaged file it returns wrong
// rows, leaves rows out in silence, or aborts the process.
//
// So every checksum of every file that it would read is checked here first. If any fails, or a file is missing, LevelDB
// is never started, and intact-rows.ts reads what is left.
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { malformed } from '../../../base/errors.js'
import { ByteReader } from '../../../codec/bytes.js'
import { readLogFile } from './log-file.js'
import { attempt, checkTable, type DataBlock } from './table-file.js'

export interface Survey {
  isDamaged: boolean
  /** The intact data blocks of each table. */
  tables: Map<string, DataBlock[]>
  /** The write-ahead logs, and those of them that end within a record. */
  logs: string[]
  tornLogs: string[]
}

/** The files that LevelDB would read. Others are left over from work that a kill has cut short. */
interface Version {
  /** The size of each table, by its number. */
  tables: Map<number, number>
  firstLog: number
}

const [COMPARATOR, LOG_NUMBER, NEXT_FILE, LAST_SEQUENCE, COMPACT_POINTER, DELETED_FILE, NEW_FILE] = [
  1, 2, 3, 4, 5, 6, 7,
]
const PREVIOUS_LOG = 9

/** Each record of a MANIFEST is a list of changes, each of which starts with a tag. */
function versionAfter(edits: readonly Uint8Array[]): Version {
  const version: Version = { tables: new Map(), firstLog: -1 }
  for (const edit of edits) {
    const reader = new ByteReader(edit)
    const skipText = (): unknown => reader.skip(reader.varint())
    while (reader.remaining > 0) {
      const [tag, first] = [reader.varint(), reader.varint()]
      if (tag === COMPARATOR) reader.skip(first)
      else if (tag === LOG_NUMBER) version.firstLog = first
      else if (tag === COMPACT_POINTER) skipText()
      else if (tag === DELETED_FILE) version.tables.delete(reader.varint())
      else if (tag === NEW_FILE) {
        version.tables.set(reader.varint(), reader.varint())
        skipText()
        skipText()
      } else if (![NEXT_FILE, LAST_SEQUENCE, PREVIOUS_LOG].includes(tag)) throw malformed('a change has an unknown tag')
    }
  }
  return version
}

async function currentVersion(directory: string, files: readonly string[]): Promise<Version | undefined> {
  const current = files.includes('CURRENT') ? await readFile(join(directory, 'CURRENT'), 'latin1') : ''
  const name = files.find((file) => file.startsWith('MANIFEST') && current === `${file}\n`)
  if (name === undefined) return undefined
  const { records, condition } = readLogFile(await readFile(join(directory, name)))
  return condition === 'damaged' ? undefined : attempt(() => versionAfter(records))
}

/** `onProgress` hears how many bytes have been checked. */
export async function surveyFiles(
  directory: string,
  files: readonly string[],
  onProgress: (bytes: number) => void,
): Promise<Survey> {
  const version = await currentVersion(directory, files)
  const survey: Survey = { isDamaged: !version, tables: new Map(), logs: [], tornLogs: [] }
  const unseen = new Map(version?.tables)
  let hasFirstLog = false
  let bytes = 0
  for (const name of files.filter((file) => /\.(ldb|log)$/.test(file))) {
    const [file, number] = [await readFile(join(directory, name)), Number.parseInt(name, 10)]
    if (name.endsWith('.ldb')) {
      const { blocks, isWhole } = checkTable(file)
      survey.tables.set(name, blocks)
      if (isWhole && unseen.get(number) === file.length) unseen.delete(number)
    } else {
      const condition = number < (version?.firstLog ?? 0) ? 'whole' : readLogFile(file).condition
      survey.logs.push(name)
      if (condition === 'torn') survey.tornLogs.push(name)
      survey.isDamaged ||= condition === 'damaged'
      hasFirstLog ||= number === version?.firstLog
    }
    bytes += file.length
    onProgress(bytes)
  }
  // LevelDB deletes a log only once the MANIFEST names a later one. A database that was only just made names none.
  const isNew = version?.firstLog === 0 && survey.tables.size === 0
  survey.isDamaged ||= unseen.size > 0 || !(hasFirstLog || isNew)
  return survey
}
