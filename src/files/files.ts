import { KeyedMutex } from '../base/async/keyed-mutex.js'
import { checkWaitOptions, ignore } from '../base/async/waiting.js'
import { describe, PlaitError } from '../base/errors.js'
import { FILES } from '../base/file-limits.js'
import { checkDuration, checkFunction, invalidArgument } from '../base/options/arguments.js'
import { readOptions } from '../base/options/warnings.js'
import { binaryToHex } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import { isListed } from '../log/files/list-rows.js'
import { StoredFile } from '../log/files/stored-file.js'
import type { FileCache } from '../peer/background/file-cache.js'
import type { OpenFiles } from '../peer/background/open-files.js'
import { peerFilesOf } from '../peer/background/peer-files-of.js'
import type { StoresHost } from '../peer/background/stores-host.js'
import type { Replica } from '../stores/replica.js'
import { Store } from '../stores/store.js'
import { Download } from './download.js'
import { openLabel } from './label.js'
import { whenListed } from './listed.js'
import { putFile } from './put.js'
import { type Read, readFile } from './read.js'
import { checkName, checkRef, checkType, refOf } from './reference.js'
import { removeFile } from './remove.js'
import { openSource } from './source.js'
import type {
  FileInfo,
  FileRef,
  FileSource,
  FileStatus,
  GetOptions,
  PutOptions,
  StreamOptions,
  UnreferencedOptions,
  UploadedOptions,
} from './types.js'
import { strikeReferenced } from './unreferenced.js'
import { whenUploaded } from './uploaded.js'

const READING = ['onProgress', 'signal', 'timeout']

function optionsOf<T extends { onProgress?: unknown }>(
  call: string,
  given: T | undefined,
  known: string[],
): Partial<T> {
  const options = readOptions(call, given, known)
  if (options.onProgress !== undefined) checkFunction('onProgress', options.onProgress)
  return options
}

function checkOffset(name: string, value: number): number {
  if (value === Infinity || (Number.isSafeInteger(value) && value >= 0)) return value
  throw invalidArgument(name, 'a whole number of bytes', value)
}

/** The files of one store. Each call needs the store to be open. */
export class Files {
  readonly #store: Store
  /** Two `get`s of one file take turns, so that it is fetched once. One with a timeout of its own does not wait. */
  readonly #gets = new KeyedMutex<Hash>()

  /** @internal */
  constructor(store: Store) {
    this.#store = store
  }

  /** Stores a file on this device, and gives its reference. The upload follows by itself. */
  async put(source: FileSource, options?: PutOptions): Promise<FileRef> {
    const opened = openSource(source)
    try {
      const given = optionsOf('put', options, ['name', 'type', 'onProgress', 'signal'])
      const { signal } = checkWaitOptions({ signal: given.signal })
      const name = checkName(given.name ?? opened.name ?? '')
      const type = checkType(given.type ?? opened.type ?? 'application/octet-stream')
      const { files, replica } = this.#open(true)
      return await files.track(putFile(files, replica.membership, opened, { ...given, name, type, signal }))
    } catch (error) {
      opened.cancel()
      throw error
    }
  }

  /** Resolves once a relay, or a device that keeps all files, has stored all that this device has put and removed. */
  async uploaded(options?: UploadedOptions): Promise<void> {
    const given = optionsOf('uploaded', options, READING)
    checkWaitOptions(given)
    const { files, replica, cache } = this.#open()
    await files.track(whenUploaded(files, replica.replication, given))
    await cache.trim()
  }

  /** The whole file, from a peer if need be. It is held in memory, so `stream` is better for a large one. */
  async get(ref: FileRef, options?: GetOptions): Promise<Blob> {
    const { files, download, ref: checked, pieces } = this.#read(ref, optionsOf('get', options, READING))
    const collect = async (): Promise<Blob> => {
      const parts: Blob[] = []
      // A browser can move a `Blob` to disk, and so take the pieces out of memory as they come.
      for await (const piece of pieces) parts.push(new Blob([piece as Uint8Array<ArrayBuffer>]))
      return new Blob(parts, { type: checked.type })
    }
    let reading: Promise<Blob> | undefined
    const inTurn = (): Promise<Blob> =>
      download.unlessEnded(async () => {}).then(() => (reading = files.track(collect())))
    const read = (): Promise<Blob> => (options?.timeout === undefined ? this.#gets.run(checked.id, inTurn) : inTurn())
    return download.unlessEnded(read).finally(() => reading?.catch(ignore))
  }

  /** The file's bytes, or a range of them. Only the chunks that they lie in are fetched, as the stream is read. */
  stream(ref: FileRef, options?: StreamOptions): ReadableStream<Uint8Array> {
    const { files, download, pieces } = this.#read(ref, optionsOf('stream', options, ['start', 'end', ...READING]))
    return new ReadableStream<Uint8Array>(
      {
        async pull(controller) {
          const { done, value } = await files.track(pieces.next())
          if (done) controller.close()
          else controller.enqueue(value)
        },
        async cancel() {
          download.stop()
          await files.track(pieces.return(undefined))
        },
      },
      { highWaterMark: 0 },
    )
  }

  /** How a file stands on this device. It asks no peer. */
  async status(ref: FileRef): Promise<FileStatus> {
    const { stored, log } = this.#open().files
    const { id } = checkRef(log.manifest, ref)
    await stored.list.refresh()
    const file = await StoredFile.open(stored, log.manifest, id)
    const { duty } = await stored.list.rowOf(id)
    return { localBytes: file?.tree.contentBytesIn(file.held) ?? 0, uploaded: file !== undefined && duty !== 'unsent' }
  }

  /** Frees this device's copy. Rejects with `ONLY_COPY` if no other is known to be kept. */
  async evict(ref: FileRef): Promise<void> {
    const { files } = this.#open()
    const { id } = checkRef(files.log.manifest, ref)
    const evict = async (): Promise<void> => {
      await files.stored.list.refresh()
      await files.stored.discard(id, ({ duty }) => {
        if (duty === 'none') return true
        const why =
          duty === 'unsent' ? 'it is not uploaded yet' : 'this device keeps it for another, and no relay has it'
        throw new PlaitError('ONLY_COPY', `The file ${binaryToHex(id)} cannot be evicted: ${why}`)
      })
    }
    return files.track(evict())
  }

  /** Removes a file for good, here at once and on every other device and relay as they hear of it. */
  async remove(ref: FileRef): Promise<void> {
    const { files, replica } = this.#open(true)
    return files.track(removeFile(files, replica, checkRef(files.log.manifest, ref)))
  }

  /** The files that are not removed, oldest first. It first takes the lists of the peers that are connected. */
  async list(): Promise<FileInfo[]> {
    const { files, replica } = this.#open()
    const { list } = files.stored
    await files.track(whenListed(files, replica.replication))
    const infos: FileInfo[] = []
    for await (const { id, claim } of list.statements()) {
      const row = await list.rowOf(id)
      const label = claim.kind === 'addition' && isListed(row) && openLabel(replica.membership, claim.header)
      if (!label) continue
      const { size, time } = claim.header
      const ref = refOf(files.log.manifest, id, size, label)
      infos.push({ ref, added: new Date(time), local: row.copy?.isWhole === true, uploaded: row.duty !== 'unsent' })
    }
    return infos.sort((one, other) => one.added.getTime() - other.added.getTime())
  }

  /** The files whose id appears nowhere in the store as it is on this device now. It removes none. */
  async unreferenced(options?: UnreferencedOptions): Promise<FileInfo[]> {
    const { olderThan, values } = readOptions('unreferenced', options, ['olderThan', 'values'])
    const ageMs = checkDuration('olderThan', olderThan, FILES.unreferencedAfterMs)
    if (values !== undefined && !(Symbol.iterator in Object(values) || Symbol.asyncIterator in Object(values)))
      throw invalidArgument('values', 'an iterable', values)
    const { replica } = this.#open(true)
    const infos = await this.list()
    await replica.readable()
    if (!replica.isComplete || replica.log.damage) {
      const message = `This device does not show all of ${describe(replica.address.path)}, so it cannot tell which files are in use`
      throw new PlaitError('UNSUPPORTED', message)
    }
    const isOld = ({ added }: FileInfo): boolean => ageMs === 0 || replica.runtime.now() - added.getTime() >= ageMs
    const ids = new Set(infos.filter(isOld).map(({ ref }) => ref.id))
    await strikeReferenced(ids, this.#store, values)
    return infos.filter(({ ref }) => ids.has(ref.id))
  }

  #open(isWriting = false): { replica: Replica; files: OpenFiles; cache: FileCache } {
    const replica = Store.replicaOf(this.#store, isWriting)
    const peerFiles = peerFilesOf(replica.peer as StoresHost)
    return { replica, files: peerFiles.open(replica.log, replica.replication.replicator), cache: peerFiles.cache }
  }

  #read(ref: FileRef, options: StreamOptions): Read & { pieces: AsyncGenerator<Uint8Array> } {
    const { files, replica, cache } = this.#open()
    const checked = checkRef(files.log.manifest, ref)
    const start = checkOffset('start', options.start ?? 0)
    const end = checkOffset('end', options.end ?? Infinity)
    if (end < start) throw invalidArgument('end', `at least \`start\`, which is ${start}`, end)
    const download = new Download(files, replica.replication, checked.id, options)
    const range = { start: Math.min(start, checked.size), end: Math.min(end, checked.size) }
    const read = { files, cache, download, ref: checked, ...range, onProgress: options.onProgress }
    return { ...read, pieces: readFile(read) }
  }
}
