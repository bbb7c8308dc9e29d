import { backend } from '#crypto'
import { unlessEnded } from '../base/async/unless-ended.js'
import { ignore } from '../base/async/waiting.js'
import { yielder } from '../base/async/yielding.js'
import { PlaitError } from '../base/errors.js'
import { FILES } from '../base/file-limits.js'
import { sizeText } from '../base/options/byte-sizes.js'
import { clampTime } from '../base/runtime.js'
import { ByteWriter } from '../codec/bytes.js'
import { HASH_BYTES, type Hash, toHash } from '../codec/cid.js'
import { KEY_BYTES } from '../crypto/backend.js'
import type { BlockLog } from '../log/files/block-log.js'
import { NONCE_BYTES, signStatement } from '../log/files/statement.js'
import type { OpenFiles } from '../peer/background/open-files.js'
import type { Block } from '../storage/storage.js'
import type { Membership } from '../stores/members/membership.js'
import { cipherOf } from './chunk-cipher.js'
import { sealLabel } from './label.js'
import { refOf } from './reference.js'
import { chunksOf, type Source } from './source.js'
import type { FileRef, PutOptions } from './types.js'

/** Numbers blocks as they come, stores them a few at a time, and at the end adds the hash lists above them. */
class TreeWriter {
  storedBytes = 0
  readonly #log: BlockLog
  #hashes = new ByteWriter()
  #batch: Block[] = []
  #blocks = 0
  /** The source is read on while a batch is being stored. */
  #storing: Promise<void> = Promise.resolve()

  constructor(log: BlockLog) {
    this.#log = log
  }

  async add(bytes: Uint8Array): Promise<void> {
    if (this.#batch.length >= FILES.askedBlocks) await this.#store(false)
    this.#hashes.binary(backend.sha256(bytes))
    this.#batch.push({ block: this.#blocks++, bytes })
    this.storedBytes += bytes.length
  }

  /** Gives the root. */
  async finish(): Promise<Hash> {
    const listBytes = FILES.hashesPerList * HASH_BYTES
    for (let level = this.#hashes.view(); level.length > HASH_BYTES; level = this.#hashes.view()) {
      this.#hashes = new ByteWriter()
      for (let start = 0; start < level.length; start += listBytes)
        await this.add(level.slice(start, start + listBytes))
    }
    await this.#store(true)
    await this.#storing
    if (this.#log.held[0]?.from !== 0 || this.#log.held[0].to !== this.#blocks)
      throw new PlaitError('CLOSED', 'Another process has cleared the file away')
    return toHash(this.#hashes.view())
  }

  /** Resolves once no write is under way. */
  idle(): Promise<void> {
    return this.#storing.catch(ignore)
  }

  async #store(isLast: boolean): Promise<void> {
    await this.#storing
    this.#storing = this.#log.append(this.#batch, isLast)
    this.#storing.catch(ignore)
    this.#batch = []
  }
}

function checkSize(size: number): void {
  if (size > FILES.fileBytes) throw new PlaitError('TOO_LARGE', `A file can have at most ${sizeText(FILES.fileBytes)}`)
}

export async function putFile(
  { log, stored, waits }: OpenFiles,
  membership: Membership,
  source: Source,
  { name, type, signal, onProgress }: PutOptions & { name: string; type: string },
): Promise<FileRef> {
  const { runtime } = stored.context
  const label = { name, type, key: log.manifest.salt && runtime.randomBytes(KEY_BYTES) }
  const abortable = <T>(work: () => Promise<T>): Promise<T> => unlessEnded(waits, work, signal)
  const pace = yielder()
  let size = 0
  const writeChunks = async (tree: TreeWriter): Promise<Hash> => {
    const cipher = label.key && (await cipherOf(label.key))
    for await (const chunk of chunksOf(() => abortable(source.read))) {
      await abortable(async () => pace(chunk.length))
      checkSize(size + chunk.length)
      await tree.add(cipher ? await cipher.encrypt(size / FILES.chunkBytes, chunk) : chunk)
      size += chunk.length
      onProgress?.(size, source.size)
    }
    if (size !== (source.size ?? size))
      throw new PlaitError('SOURCE_FAILED', 'The file changed while it was being read')
    return tree.finish()
  }
  checkSize(source.size ?? 0)
  membership.signerFor('write')
  const { id } = await stored.add(async (blocks) => {
    const tree = new TreeWriter(blocks)
    const root = await writeChunks(tree).finally(() => tree.idle())
    const { signer, sealed } = await abortable(() => sealLabel(membership, label))
    const [nonce, time] = [runtime.randomBytes(NONCE_BYTES), clampTime(runtime.now())]
    const header = { author: signer.publicKey, nonce, time, size, root, label: sealed }
    return {
      statement: await signStatement(stored.store, signer, { kind: 'addition', header }),
      bytes: tree.storedBytes,
    }
  })
  return refOf(log.manifest, id, size, label)
}
