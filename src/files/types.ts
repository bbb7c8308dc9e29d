import type { WaitOptions } from '../base/async/waiting.js'

/** Names a file. It is a plain value, to be written into any store, and whoever can read it can read the file. */
// A type, since an interface would not fit where a store wants a record.
export type FileRef = {
  /** A hash that covers every byte of the file. */
  id: string
  /** The root of the address of the store that has the file. */
  store: string
  /** Decrypts the file. Only a private store's files have one. */
  key?: string
  /** Text to show. It is never a path, and may be changed. */
  name: string
  /** A media type, such as `image/jpeg`. */
  type: string
  /** In bytes. */
  size: number
}

/** What `put` reads. A stream, of the web's or Node's, must give bytes. */
export type FileSource = Blob | ArrayBuffer | ArrayBufferView | ReadableStream<Uint8Array> | AsyncIterable<Uint8Array>

/** Hears how many bytes are done. While a stream is being put, its `total` is unknown. */
export type OnProgress<Total = number> = (done: number, total: Total) => unknown

/** The options of `put`. */
export interface PutOptions {
  /** The default is the name of a `File`, or else empty. */
  name?: string
  /** The default is the type of a `Blob`, or else `application/octet-stream`. */
  type?: string
  onProgress?: OnProgress<number | undefined>
  signal?: AbortSignal
}

/** The options of `get`. */
export interface GetOptions {
  onProgress?: OnProgress
  signal?: AbortSignal
  /**
   * How many milliseconds to wait for a peer that has the next chunk. The default is 30,000, or 3,000 if no peer in
   * reach knows of the file.
   */
  timeout?: number
}

/** The options of `stream`. */
export interface StreamOptions extends GetOptions {
  /** The first byte. The default is 0. */
  start?: number
  /** The byte after the last. The default is the file's size, and so is anything past that. */
  end?: number
}

/** The options of `uploaded`. Without a `timeout` it gives up only after 30 seconds in which nothing was sent. */
export interface UploadedOptions extends WaitOptions {
  onProgress?: OnProgress
}

/** How a file stands on this device. */
export interface FileStatus {
  /** How much of its `size` is stored here. */
  localBytes: number
  /** False while this device has yet to upload it, and for a file that is removed or not known here. */
  uploaded: boolean
}

/** A file in a store's list. */
export interface FileInfo {
  ref: FileRef
  /** When it was put, by the clock of the device that did so. */
  added: Date
  /** Whether all of it is stored here. */
  local: boolean
  uploaded: boolean
}

/** The options of `unreferenced`. */
export interface UnreferencedOptions {
  /** Leaves out files that were put less than this many milliseconds ago. The default is a day. */
  olderThan?: number
  /** More values to look for references in, such as another store's. A custom type of store must give all of its own. */
  values?: Iterable<unknown> | AsyncIterable<unknown>
}
