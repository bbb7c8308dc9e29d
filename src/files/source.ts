import { ignore } from '../base/async/waiting.js'
import { describe, messageOf, mistake, PlaitError } from '../base/errors.js'
import { FILES } from '../base/file-limits.js'
import { invalidArgument } from '../base/options/arguments.js'

/** Whatever was given to `put`, as one kind of thing. */
export interface Source {
  readonly name?: string
  readonly type?: string
  /** Unset for a stream. */
  readonly size?: number
  /** Gives nothing at the end. The bytes may be overwritten by the next call. */
  read(): Promise<Uint8Array | undefined>
  /** Stops a stream that is not read to its end. */
  cancel(): void
}

interface Reader {
  next(): Promise<{ done?: boolean; value?: unknown }>
  cancel(): unknown
}

function bytesOf(value: unknown): Uint8Array | undefined {
  if (ArrayBuffer.isView(value)) return new Uint8Array(value.buffer, value.byteOffset, value.byteLength)
  // It may be of another realm, such as a frame's.
  return Object.prototype.toString.call(value) === '[object ArrayBuffer]'
    ? new Uint8Array(value as ArrayBuffer)
    : undefined
}

const failed = (error: unknown): PlaitError =>
  new PlaitError('SOURCE_FAILED', `The file could not be read: ${messageOf(error)}`, { cause: error })

function fromReader(reader: Reader): Source {
  return {
    async read() {
      const { done, value } = await reader.next().catch((error: unknown) => Promise.reject(failed(error)))
      const bytes = bytesOf(value)
      if (done || bytes) return done ? undefined : bytes
      throw mistake(
        `A stream must give bytes, but this one gave ${typeof value === 'string' ? 'text' : describe(value)}`,
      )
    },
    cancel: () => void Promise.resolve().then(reader.cancel).catch(ignore),
  }
}

function fromWebStream(stream: ReadableStream): Source {
  if (stream.locked) throw mistake('The stream is being read by something else')
  const reader = stream.getReader()
  return fromReader({ next: () => reader.read(), cancel: () => reader.cancel() })
}

/** It is read in slices, since the stream of a `Blob` may load all of it ahead of its reader. */
function fromBlob(blob: Blob & { name?: string }): Source {
  let offset = 0
  const next = async (): Promise<{ done: boolean; value?: ArrayBuffer }> => {
    if (offset >= blob.size) return { done: true }
    const slice = blob.slice(offset, offset + FILES.askedBlocks * FILES.chunkBytes)
    offset += slice.size
    return { done: false, value: await slice.arrayBuffer() }
  }
  return { ...fromReader({ next, cancel: ignore }), name: blob.name, type: blob.type || undefined, size: blob.size }
}

/** Starts to listen to a Node stream at once, so that an early error of its own is not thrown at the process. */
export function openSource(given: unknown): Source {
  const bytes = bytesOf(given)
  if (bytes) {
    const pieces = [bytes]
    return { size: bytes.length, read: async () => pieces.pop(), cancel: ignore }
  }
  const source = Object(given) as Partial<Blob & ReadableStream & AsyncIterable<unknown> & NodeJS.ReadStream>
  if (typeof source.getReader === 'function') return fromWebStream(given as ReadableStream)
  if (typeof source.slice === 'function' && typeof source.arrayBuffer === 'function') return fromBlob(given as Blob)
  const iterator = source[Symbol.asyncIterator]?.()
  if (!iterator) throw invalidArgument('source', 'a Blob, a File, a Uint8Array or a stream', given)
  source.on?.('error', ignore)
  return fromReader({ next: async () => iterator.next(), cancel: () => source.destroy?.() ?? iterator.return?.() })
}

/** Cuts what `read` gives into chunks, each in memory of its own. An empty source gives one empty chunk. */
export async function* chunksOf(read: Source['read']): AsyncGenerator<Uint8Array> {
  let chunk: Uint8Array | undefined
  let filled = 0
  let isFirst = true
  for (let bytes = await read(); bytes; bytes = await read()) {
    for (let offset = 0; offset < bytes.length; ) {
      const piece = bytes.subarray(offset, offset + FILES.chunkBytes - filled)
      chunk ??= new Uint8Array(FILES.chunkBytes)
      chunk.set(piece, filled)
      filled += piece.length
      offset += piece.length
      if (filled < FILES.chunkBytes) continue
      yield chunk
      ;[chunk, filled, isFirst] = [undefined, 0, false]
    }
  }
  if (chunk || isFirst) yield chunk?.slice(0, filled) ?? new Uint8Array()
}
