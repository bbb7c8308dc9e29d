// `LAYOUT` gives the version of a directory's files, so that an older PlaitDB refuses them before it changes anything.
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
