import { ignore } from './waiting.js'

async function* chunksOf<Chunk>(stream: ReadableStream<Chunk>): AsyncGenerator<Chunk> {
  const reader = stream.getReader()
  try {
    for (let read = await reader.read(); !read.done; read = await reader.read()) yield read.value
  } finally {
    // As `for await` does with a stream that it leaves early. One that has failed has already thrown.
    await reader.cancel().catch(ignore)
    reader.releaseLock()
  }
}

/** WebKit's `ReadableStream` is no async iterable, so this makes one of it. Anything else is given back as it is. */
export function withAsyncIterator<Source>(source: Source): Source | AsyncIterable<never> {
  const stream = Object(source) as ReadableStream<never>
  return typeof stream.getReader === 'function' && !(Symbol.asyncIterator in stream) ? chunksOf(stream) : source
}
