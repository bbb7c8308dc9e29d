// The steps of a worker that has files.
import { strictEqual } from 'node:assert'
import { createCipheriv, createHash } from 'node:crypto'

const PIECE = Buffer.alloc(64 * 1024)

/** Bytes that do not compress, in pieces as a file's stream gives them. */
async function* content(size) {
  const cipher = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16))
  for (let left = size; left > 0; left -= PIECE.length) yield cipher.update(PIECE.subarray(0, left))
}

async function digestOf(pieces) {
  const hash = createHash('sha256')
  for await (const piece of pieces) hash.update(piece)
  return hash.digest('hex')
}

export function fileSteps(openFiles, directory, timed, nowMs) {
  let files
  let upload
  return {
    async openFiles(address) {
      files = await openFiles(directory, address)
    },
    async putFiles(size, count = 1) {
      let ref
      const ms = await timed(async () => {
        for (let done = 0; done < count; done++) ref = await files.put(content(size))
      })
      return { ref, ms }
    },
    serveFiles: () => files.serve(),
    connectFiles: (url) => files.connect(url),
    uploadFiles: (url) => timed(() => files.connect(url).then(files.uploaded)),
    fetchFile: (address, ref) =>
      timed(async () => {
        files = await openFiles(directory, address)
        await files.fetch(ref)
      }),
    checkFile: async (ref, size) => strictEqual(await digestOf(files.read(ref)), await digestOf(content(size))),
    watchEdits: () =>
      void files.store.events.on('change', (_, [{ value }]) => process.send({ latencyMs: nowMs() - value.sentMs })),
    /** Tells whether the files are still being uploaded. */
    async edit() {
      upload ??= { done: files.uploaded().then(() => Object.assign(upload, { isOver: true })) }
      await files.store.put('k7', { city: 'Lisbon', sentMs: nowMs() })
      return !upload.isOver
    },
    closeFiles: () => files.close(),
  }
}
