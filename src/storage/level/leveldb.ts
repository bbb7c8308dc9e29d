// LevelDB has no read-only mode: on opening, it rewrites and deletes files. So it is given a folder of its own, with
// hard links to the tables, which it never changes, and copies of the rest.
import { copyFile, link, rm } from 'node:fs/promises'
import { join } from 'node:path'
import type { ClassicLevel } from 'classic-level'
import { ignore } from '../../base/async/waiting.js'
import { printable } from '../../base/errors.js'
import { loadNativePackage } from '../../base/native-package.js'
import { makePrivateDirectory } from '../files/files.js'
import { MIGRATION } from '../limits.js'
import { JOURNAL_NAME } from './journal.js'
import type { Source } from './source.js'

const FOLDER = 'leveldb-partial'

export const removeWorkingCopy = (directory: string): Promise<void> =>
  rm(join(directory, FOLDER), { recursive: true, force: true })

export async function openLevelDb(directory: string, files: readonly string[]): Promise<Source> {
  const { ClassicLevel: Level } = loadNativePackage<{ ClassicLevel: typeof ClassicLevel }>(
    'classic-level',
    `${printable(directory)} was written by PlaitDB 0.1.0, and is unchanged. To upgrade it, install classic-level@3`,
  )
  const folder = join(directory, FOLDER)
  let level: ClassicLevel<Uint8Array, Uint8Array> | undefined
  const close = async (): Promise<void> => {
    await level?.close().catch(ignore)
    await removeWorkingCopy(directory)
  }
  try {
    await makePrivateDirectory(folder)
    for (const name of files.filter((file) => !JOURNAL_NAME.test(file))) {
      const [from, to] = [join(directory, name), join(folder, name)]
      // FAT and some shared folders have no hard links.
      await (name.endsWith('.ldb') ? link(from, to).catch(() => copyFile(from, to)) : copyFile(from, to))
    }
    // LevelDB maps each table that it has open into memory, so it is told to keep as few open as it will.
    const options = { createIfMissing: false, maxOpenFiles: 0 }
    level = new Level(folder, { ...options, keyEncoding: 'view', valueEncoding: 'view' })
    await level.open()
  } catch (error) {
    await close().catch(ignore)
    throw (error as Error).cause ?? error
  }
  const open = level
  return {
    async *rows(first, last) {
      const range = {
        ...(first > 0 && { gte: Uint8Array.of(first) }),
        ...(last < 0xff && { lt: Uint8Array.of(last + 1) }),
      }
      const iterator = open.iterator({ ...range, highWaterMarkBytes: MIGRATION.batchBytes })
      try {
        for (let rows = await iterator.nextv(MIGRATION.batchRows); rows.length > 0; ) {
          yield rows
          rows = await iterator.nextv(MIGRATION.batchRows)
        }
      } finally {
        await iterator.close()
      }
    },
    bytesBefore: (key) => open.approximateSize(Uint8Array.of(0), key),
    close,
  }
}
