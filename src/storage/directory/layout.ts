// `LAYOUT` gives the version of a directory's files, so that an older PlaitDB refuses them before it changes anything.
import { existsSync, readdirSync } from 'node:fs'
import { rename, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { printable, tooNew } from '../../base/errors.js'
import { flushDirectory, readIfPresent } from '../files/files.js'

const VERSION = 2
/** The version stands twice, so that a flipped bit in the first is not taken for a newer one. */
const SECOND_LINE = `PlaitDB layout ${VERSION}\n`
const TEXT = `${VERSION}\n${SECOND_LINE}`

/** Throws for a newer layout. Resolves to whether the file says exactly that the layout is the current one. */
export async function checkLayout(directory: string): Promise<boolean> {
  const text = (await readIfPresent(join(directory, 'LAYOUT')))?.toString() ?? ''
  if (Number.parseInt(text, 10) > VERSION && !text.endsWith(SECOND_LINE)) throw tooNew(printable(directory))
  return text === TEXT
}

export async function writeLayout(directory: string): Promise<void> {
  const partial = join(directory, 'LAYOUT.partial')
  await writeFile(partial, TEXT, { flush: true })
  await rename(partial, join(directory, 'LAYOUT'))
  await flushDirectory(directory)
}

/** The files of layout 1 that can hold data: LevelDB's, and the journals. */
const LEVEL_FILE = /^(CURRENT|MANIFEST-\d+|\d+\.(ldb|log|dbtmp)|journal-\d+-[0-9a-f]{16})$/
/** Is there while a migration has old files to delete. See level/receipt.ts. */
export const RECEIPT = 'MIGRATED'

export const levelFilesIn = (directory: string): string[] =>
  readdirSync(directory).filter((name) => LEVEL_FILE.test(name))

/** The files decide, and not `LAYOUT`, which may be lost or damaged. */
export const needsMigration = (directory: string): boolean =>
  levelFilesIn(directory).length > 0 || existsSync(join(directory, RECEIPT))
