// The problem: a directory of layout 1 holds someone's only copy, in LevelDB, and the process may be killed or the disk
// fill at any moment of moving it to SQLite.
//
// So the steps come in this order, all under LevelDB's lock:
// 1. The old files are read, never changed, and copied to a database that has no name yet.
// 2. That file is closed, opened again, and read back whole. A receipt lists the old files (see receipt.ts).
// 3. `LAYOUT` changes. Until now the release could open the directory, and from now on it refuses to.
// 4. The database gets its name. Until now the next open would start over.
// 5. The old files go, and last the receipt. Those that may hold something more than the database are kept.
import { readdir, rm } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { ignore } from '../../base/async/waiting.js'
import { messageOf, PlaitError, printable } from '../../base/errors.js'
import { buildDatabase, hasDatabase } from '../directory/database-files.js'
import { openSqlite } from '../directory/drivers.js'
import { checkLayout, levelFilesIn, writeLayout } from '../directory/layout.js'
import { sizeOnDisk } from '../files/files.js'
import { Catalog } from '../sqlite/catalog.js'
import { Rows } from '../sqlite/rows.js'
import type { Cache, DirectoryOptions } from '../storage.js'
import { Contents } from './contents.js'
import { Copy } from './copy.js'
import { openIntactRows } from './files/intact-rows.js'
import { surveyFiles } from './files/survey.js'
import { openLevelDb, removeWorkingCopy } from './leveldb.js'
import { inUse, lockLevelDb } from './lock.js'
import { Progress } from './progress.js'
import { KEPT_FOLDER, type Receipt, readReceipt, receiptFor, retire, vouchesFor, writeReceipt } from './receipt.js'

/** Brings the `logs/` of a directory to the current layout, or finishes doing so. Call it within a turn. */
export async function migrate(
  directory: string,
  cache: Cache,
  onProgress: DirectoryOptions['onMigrationProgress'],
): Promise<void> {
  const unlock = lockLevelDb(directory)
  let progress: Progress | undefined
  try {
    await removeWorkingCopy(directory)
    const files = levelFilesIn(directory)
    let receipt: Receipt
    // Notes of the logs' ends show that there has been a database, also if that is lost.
    if (files.length === 0 || hasDatabase(directory) || sizeOnDisk(join(directory, 'ends')) > 0) {
      receipt = await receiptOfLeftovers(directory, files)
    } else {
      const bytes = files.reduce((total, name) => total + sizeOnDisk(join(directory, name)), 0)
      progress = new Progress(bytes, onProgress)
      receipt = await copyToDatabase(directory, files, cache, progress).catch(async (cause: unknown) => {
        // If step 4 has failed, step 3 is taken back. The release needs no `LAYOUT`, and removing it needs no room.
        if (!hasDatabase(directory) && (await checkLayout(directory))) await rm(join(directory, 'LAYOUT'))
        throw explain(cause, directory, bytes)
      })
    }
    await retire(directory, files, receipt)
    if (files.some((name) => receipt.get(name)?.isKept)) warnOfKeptFiles(directory)
  } finally {
    unlock()
  }
  await rm(join(directory, 'LOCK'), { force: true }).catch(ignore)
  progress?.finish()
}

/** Steps 1 to 4. */
async function copyToDatabase(directory: string, files: string[], cache: Cache, progress: Progress): Promise<Receipt> {
  const receipt = await receiptFor(directory, files)
  const survey = await surveyFiles(directory, files, (bytes) => progress.checked(bytes))
  const { isDamaged } = survey
  const copy = new Copy()
  const fill = async (catalog: Catalog): Promise<void> => {
    const source = await (isDamaged ? openIntactRows(directory, survey) : openLevelDb(directory, files))
    try {
      const contents = new Contents(source)
      await contents.load(directory, files, await readdir(join(dirname(directory), 'snapshots')).catch(() => []))
      for await (const piece of contents.pieces((bytes) => progress.copied(bytes))) await copy.write(catalog, piece)
      await copy.markForScrub(catalog, isDamaged)
      // A snapshot may show what has been left out.
      for (const log of contents.undone) await cache.del(log)
      const broken = [...survey.tornLogs, ...contents.brokenJournals]
      for (const [name, file] of receipt) {
        file.isKept = isDamaged || contents.hasStrayRows || broken.includes(name)
      }
    } finally {
      await source.close()
    }
  }
  await buildDatabase(directory, fill, async (path) => {
    await verify(path, copy, progress)
    // A release that has copied its own directory has lost its lock, and may be running after all.
    if (!(await vouchesFor(receipt, directory, levelFilesIn(directory)))) throw inUse(directory)
    await writeReceipt(directory, receipt)
    await writeLayout(directory)
  })
  return receipt
}

async function verify(path: string, copy: Copy, progress: Progress): Promise<void> {
  const driver = openSqlite(path)
  try {
    const isWhole = await copy.isIn(new Catalog(new Rows(driver), undefined), (part) => progress.verified(part))
    if (!isWhole) throw new Error('the copy differs from what was written to it')
  } finally {
    driver.close()
  }
}

/** For old files beside a database. Throws unless the database was made from them, or they hold nothing. */
async function receiptOfLeftovers(directory: string, files: string[]): Promise<Receipt> {
  const receipt = await readReceipt(directory)
  if (hasDatabase(directory) && (await vouchesFor(receipt, directory, files))) return receipt
  const isEmpty = (name: string): boolean => /^(CURRENT|MANIFEST)/.test(name) || sizeOnDisk(join(directory, name)) === 0
  if (files.every(isEmpty)) return new Map()
  const problem = `${printable(directory)} was upgraded, but has files of PlaitDB 0.1.0 that the upgrade did not take in`
  const names = files.length > 8 ? 'CURRENT, MANIFEST-*, *.ldb, *.log, journal-*' : files.join(', ')
  const advice = 'Move them to the logs/ of a new directory. Both then open, and backup and restore can join them'
  throw new PlaitError('DAMAGED', `${problem} (${names}). Nothing was changed. ${advice}`)
}

function explain(cause: unknown, directory: string, bytes: number): PlaitError {
  if (cause instanceof PlaitError) return cause
  const problem = `Upgrading ${printable(directory)} failed: ${printable(messageOf(cause))}`
  const advice = `Nothing is lost, and the next open tries again. It needs about ${Math.ceil(bytes / 5e5) + 1} MB of free room`
  return new PlaitError('STORAGE_FAILED', `${problem}. ${advice}`, { cause })
}

/** A store reports its own losses. But a whole store can be lost too, and then there is none to report it. */
function warnOfKeptFiles(directory: string): void {
  const problem = `Some files in ${printable(directory)} were damaged or cut short before it was upgraded`
  const outcome = `All that is intact was copied, and those files are kept in ${KEPT_FOLDER}/. Run plaitdb verify`
  // `warnOnce` falls silent after a number of warnings, and this one must be heard.
  console.warn(`PlaitDB: ${problem}. ${outcome}`)
}
