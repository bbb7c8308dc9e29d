import { randomUUID } from 'node:crypto'
import { rmSync } from 'node:fs'
import { type FileHandle, mkdtemp, open, realpath, rename, stat } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { describe, messageOf, PlaitError } from '../base/errors.js'
import { flushDirectory } from '../storage/files/files.js'
import { type Sink, toStandardOutput } from './output.js'

const READ_BYTES = 64 * 1024

/** A file that can be read more than once. */
export interface Source {
  name: string
  size: number
  chunks(): AsyncGenerator<Buffer>
}

const failing = (verb: string, path: string) => (cause: unknown) => {
  const reason = messageOf(cause).replace(/^E[A-Z]+: (.*?), \w+(?: '.*)?$/s, '$1')
  throw new PlaitError('STORAGE_FAILED', `Cannot ${verb} ${describe(path)}: ${reason}`, { cause })
}

/** Removes a path after `work`, also if a signal ends the process first. */
async function removing<T>(path: string, work: () => Promise<T>): Promise<T> {
  const remove = (): void => rmSync(path, { recursive: true, force: true })
  const signals = ['SIGINT', 'SIGTERM', 'SIGHUP']
  const stop = (signal: string): void => {
    remove()
    process.kill(process.pid, signal)
  }
  for (const signal of signals) process.once(signal, stop)
  try {
    return await work()
  } finally {
    for (const signal of signals) process.off(signal, stop)
    remove()
  }
}

export async function withTemporaryDirectory<T>(work: (path: string) => Promise<T>): Promise<T> {
  const path = await mkdtemp(join(tmpdir(), 'plaitdb-')).catch(failing('write in', tmpdir()))
  return removing(path, () => work(path))
}

async function using<T>(opening: Promise<FileHandle>, work: (file: FileHandle) => Promise<T>): Promise<T> {
  const file = await opening
  return work(file).finally(() => file.close())
}

async function sourceOf(file: FileHandle, name: string): Promise<Source> {
  async function* chunks(): AsyncGenerator<Buffer> {
    for (let position = 0; ; ) {
      const { buffer, bytesRead } = await file
        .read(Buffer.allocUnsafe(READ_BYTES), 0, READ_BYTES, position)
        .catch(failing('read', name))
      if (bytesRead === 0) return
      position += bytesRead
      yield buffer.subarray(0, bytesRead)
    }
  }
  return { name, size: (await file.stat()).size, chunks }
}

/**
 * Standard input, which is `-`, and other pipes are first copied to a temporary file. So they can be read twice, and
 * an import does not keep an app's writes waiting for a slow pipe.
 */
export function withSource<T>(path: string, work: (source: Source) => Promise<T>): Promise<T> {
  const spooled = (stream: AsyncIterable<Uint8Array>): Promise<T> =>
    withTemporaryDirectory((directory) =>
      using(open(join(directory, 'input'), 'w+'), async (copy) => {
        for await (const chunk of stream) await copy.writeFile(chunk).catch(failing('write in', directory))
        return work(await sourceOf(copy, path))
      }),
    )
  if (path === '-') return spooled(process.stdin)
  return using(open(path).catch(failing('read', path)), async (file) => {
    const stats = await file.stat()
    if (stats.isFile() || stats.isDirectory()) return work(await sourceOf(file, path))
    return spooled(file.createReadStream({ autoClose: false }))
  })
}

/** A file appears whole, readable by its user alone, and takes the place of an older one only then. */
export async function withSink<T>(path: string, work: (sink: Sink) => Promise<T>): Promise<T> {
  if (path === '-') return work(toStandardOutput)
  const failed = failing('write', path)
  const filling = (file: FileHandle): Promise<T> => work((data) => file.writeFile(data).catch(failed))
  const old = await stat(path).catch(() => undefined)
  if (old && !old.isFile()) return using(open(path, 'w').catch(failed), filling)
  const target = old ? await realpath(path) : path
  const partial = join(dirname(target), `.plaitdb-${randomUUID()}.partial`)
  return removing(partial, async () => {
    const result = await using(open(partial, 'wx', 0o600).catch(failed), async (file) => {
      const filled = await filling(file)
      await file.sync().catch(failed)
      return filled
    })
    await rename(partial, target).catch(failed)
    await flushDirectory(dirname(target)).catch(failed)
    return result
  })
}
