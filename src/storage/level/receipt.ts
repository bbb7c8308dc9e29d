// The problem: a migration can be killed while it deletes the old files. The next open then finds a database and old
// files side by side. It finds the same if `LAYOUT` was lost and the release has written here since, and those files
// must stay.
//
// So before the database gets its name, a receipt lists each file that it was made from, with a hash of its contents.
// Only a file that the receipt vouches for is ever deleted.
import { createHash } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { rename, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { RECEIPT } from '../directory/layout.js'
import { flushDirectory, makePrivateDirectory, readIfPresent } from '../files/files.js'

/** Where old files go that may hold something which the database lacks. */
export const KEPT_FOLDER = 'leveldb-kept'

export type Receipt = Map<string, { hash: string; isKept: boolean }>

async function hashOf(path: string): Promise<string> {
  const hash = createHash('sha256')
  for await (const chunk of createReadStream(path)) hash.update(chunk)
  return hash.digest('hex')
}

/** Lists the files as they are now, with none to be kept. */
export async function receiptFor(directory: string, files: readonly string[]): Promise<Receipt> {
  const receipt: Receipt = new Map()
  for (const name of files) receipt.set(name, { hash: await hashOf(join(directory, name)), isKept: false })
  return receipt
}

export async function writeReceipt(directory: string, receipt: Receipt): Promise<void> {
  const lines = Array.from(receipt, ([name, { hash, isKept }]) => `${name} ${hash} ${isKept ? 'keep' : 'delete'}\n`)
  await writeFile(join(directory, RECEIPT), lines.join(''), { flush: true })
}

export async function readReceipt(directory: string): Promise<Receipt> {
  const lines = (await readIfPresent(join(directory, RECEIPT)))?.toString().split('\n') ?? []
  const fields = lines.map((line) => line.split(' '))
  return new Map(fields.map(([name, hash, fate]) => [name, { hash, isKept: fate !== 'delete' }]))
}

export async function vouchesFor(receipt: Receipt, directory: string, files: readonly string[]): Promise<boolean> {
  for (const name of files) if (receipt.get(name)?.hash !== (await hashOf(join(directory, name)))) return false
  return true
}

/** Deletes the files, or moves those that are to be kept, and then deletes the receipt. */
export async function retire(directory: string, files: readonly string[], receipt: Receipt): Promise<void> {
  const kept = files.filter((name) => receipt.get(name)?.isKept)
  if (kept.length > 0) {
    await makePrivateDirectory(join(directory, KEPT_FOLDER))
    for (const name of kept) await rename(join(directory, name), join(directory, KEPT_FOLDER, name))
    await flushDirectory(join(directory, KEPT_FOLDER))
  }
  for (const name of [...files, 'LOG', 'LOG.old']) await rm(join(directory, name), { force: true })
  await flushDirectory(directory)
  await rm(join(directory, RECEIPT), { force: true })
}
