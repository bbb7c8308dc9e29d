import { readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { printable, tooNew } from '../../base/errors.js'
import { systemCode } from '../files/files.js'

const LAYOUT_VERSION = 1

/** The version is in a file of its own, since LevelDB changes its files when it merely opens. */
export async function checkLayout(directory: string): Promise<void> {
  const path = join(directory, 'LAYOUT')
  const text = await readFile(path, 'utf8').catch((error) =>
    systemCode(error) === 'ENOENT' ? '' : Promise.reject(error),
  )
  const version = Number.parseInt(text, 10)
  if (version > LAYOUT_VERSION) throw tooNew(printable(directory))
  if (version !== LAYOUT_VERSION) await writeFile(path, `${LAYOUT_VERSION}\n`)
}
