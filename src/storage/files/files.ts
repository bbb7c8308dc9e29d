import { randomUUID } from 'node:crypto'
import { closeSync, fdatasync, openSync, statSync } from 'node:fs'
import { link, mkdir, open, readFile, rename, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { promisify } from 'node:util'
import type { Keystore } from '../../crypto/identity/keystore.js'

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

/** Secrets as files that only their user can read. */
export function fileKeystore(directory: string): Keystore {
  const pathOf = (name: string): string => join(directory, `${name}.key`)
  const get = async (name: string): Promise<string | undefined> => (await readIfPresent(pathOf(name)))?.toString()
  const write = async (name: string, secret: string, place: (partial: string) => Promise<void>): Promise<void> => {
    const partial = `${pathOf(name)}.${randomUUID()}`
    await makePrivateDirectory(directory)
    try {
      await writeFile(partial, `${secret}\n`, { mode: 0o600, flush: true })
      await place(partial)
    } finally {
      await rm(partial, { force: true })
    }
    await flushDirectory(directory)
  }
  return {
    get,
    async add(name, secret) {
      // A hard link appears atomically and never replaces an existing key. FAT and some shared folders have no hard
      // links, so there a rename is used.
      await write(name, secret, (partial) =>
        link(partial, pathOf(name)).catch(async () => {
          if ((await get(name)) === undefined) await rename(partial, pathOf(name))
        }),
      )
      return readFile(pathOf(name), 'utf8')
    },
    replace: (name, secret) => write(name, secret, (partial) => rename(partial, pathOf(name))),
  }
}
