import type { Document } from '../../database/index.js'

export const FORMATS = ['json', 'jsonl', 'database', 'csv', 'tsv'] as const
export const COLUMN_TYPES = ['text', 'number', 'boolean', 'date', 'bytes', 'json'] as const
export type ColumnType = (typeof COLUMN_TYPES)[number]

/** The flags that say how a file is to be read. */
export interface ReadingFlags {
  collection?: string
  format?: (typeof FORMATS)[number]
  encoding?: string
  ignore?: string[]
  round?: boolean
  delimiter?: string
  quotes?: 'strict' | 'loose' | 'none'
  headerLine?: number
  fields?: string[]
  skipLines?: (readonly [from: number, to: number])[]
  ragged?: boolean
  decimal?: '.' | ','
  null?: string[]
  column?: (readonly [name: string, type: ColumnType])[]
}

export interface FileRecord {
  doc: Document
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
export interface Reading {
  parts: AsyncIterable<Part> | Iterable<Part>
  /** How it is read, for people to check. */
  notes: string[]
  columns?: Record<string, ColumnType>
}
