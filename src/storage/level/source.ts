export type Row = [key: Uint8Array, value: Uint8Array]

/** The rows of a LevelDB. */
export interface Source {
  /** The rows whose key starts with a byte from `first` to `last`, in order, a batch at a time. */
  rows(first: number, last: number): AsyncIterable<Row[]>
  /** About how many bytes of the files lie before a key that `rows` has just given. */
  bytesBefore(key: Uint8Array): Promise<number>
  close(): Promise<void>
}
