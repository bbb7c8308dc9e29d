import { closeSync, fdatasync, openSync, statSync } from 'node:fs'
import { mkdir, open, readFile } from 'node:fs/promises'
import { promisify } from 'node:util'

export function systemCode(error: unknown): unknown {
  return (error as { code?: unknown } | undefined)?.code
}

export async function makePrivateDirectory(path: string): Promise<void> {
  await mkdir(path, { recursive: true, mode: 0o700 })
}

export async function readIfPresent(path: string): Promise<Buffer | undefined> {
  try {
    return await readFile(path)
  } catch (error) {
    if (systemCode(error) === 'ENOENT') return undefined
    throw error
  }
}

/** A file that is missing has the size 0. */
export const sizeOnDisk = (path: string): number => statSync(path, { throwIfNoEntry: false })?.size ?? 0

/** Node's flush uses `F_FULLFSYNC` on macOS, where a plain one would leave the data in the drive's cache. */
export async function flushFile(path: string): Promise<void> {
  const descriptor = openSync(path, 'r+')
  await promisify(fdatasync)(descriptor).finally(() => closeSync(descriptor))
}

export async function flushDirectory(path: string): Promise<void> {
  // Windows cannot open a directory, and needs no flush for a new name to last.
  if (process.platform === 'win32') return
  const handle = await open(path, 'r')
  await handle.sync().finally(() => handle.close())
}
