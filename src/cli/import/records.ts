import type { Document } from '../../database/index.js'

export const FORMATS = ['json', 'jsonl', 'database', 'csv', 'tsv'] as const
export const COLUMN_TYPES = ['text', 'number', 'boolean', 'date', 'bytes', 'json'] as const
export type ColumnType = (typeof COLUMN_TYPES)[number]
export const DATE_ORDERS = ['dmy', 'mdy', 'ymd'] as const
export type DateOrder = (typeof DATE_ORDERS)[number]

/** The flags that say how a file is to be read. */
export interface ReadingFlags {
  collection?: string
  format?: (typeof FORMATS)[number]
  encoding?: string
  ignore?: string[]
  round?: boolean
  path?: string
  delimiter?: string
  quotes?: 'strict' | 'loose' | 'none'
  headerLine?: number
  fields?: string[]
  skipLines?: (readonly [from: number, to: number])[]
  ragged?: boolean
  decimal?: '.' | ','
  null?: string[]
  column?: (readonly [name: string, type: ColumnType])[]
  keepEmpty?: boolean
  /** The name `*` is all other columns. */
  dateOrder?: (readonly [name: string, order: DateOrder])[]
  firstYear?: number
  timeZone?: string
}

export interface FileRecord {
  doc: Document
  /** The id that the file gives it from outside, as the key of an object or a position in a list. */
  key?: string
  line: number
  /** In characters. */
  size: number
}

/** The records for one collection, which must be read before the next part is asked for. */
export interface Part {
  collection: string
  records: AsyncIterable<FileRecord>
}

/** A file whose form is settled. */
export interface ImportFile {
  parts: AsyncIterable<Part> | Iterable<Part>
  /** How it is read, for people to check. It is complete once the records have been read. */
  notes: string[]
  columns?: Record<string, ColumnType>
}
