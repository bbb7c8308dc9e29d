import type { Binary } from '../../../codec/bytes.js'
import type { Document } from '../../merge/compare.js'
import type { Version } from '../../merge/version.js'
import type { CollationOptions } from '../collation/options.js'

/** An index of a collection. */
export interface IndexInfo {
  /** Its fields with commas between them, unless it was given a name. That of a text index starts with `text:`. */
  name: string
  fields: string[]
  unique: boolean
  /** Uniqueness ignores documents that have none of the fields. */
  sparse: boolean
  nocase: boolean
  collation?: CollationOptions
  /** It holds the words of its fields, for `$text`. The field `$**` stands for all text in a document. */
  text?: boolean
  /** In a text index, how many times a word counts in each field. The default is 1. */
  weights?: Record<string, number>
}

/** What an index is made of, and where it may be kept. */
export interface IndexSource {
  /** Indexes of a collection that have the same `rowsName` have the same rows. */
  readonly rowsName: string
  /** It may show secrets, or depends on code that cannot be recognized later. */
  readonly staysInMemory: boolean
  /** Set unless stored documents have the values that the app sees. */
  readonly read?: (stored: Version) => Version
}

export const ALL_FIELDS = '$**'

/** The top-level fields that an index depends on, unless it depends on all. */
export const topFieldsOf = ({ fields, text }: IndexInfo): string[] | undefined =>
  text && fields.includes(ALL_FIELDS) ? undefined : [...new Set(fields.map((field) => field.split('.')[0]))]

/** Says which rows a document has in an index. */
export abstract class Index {
  readonly info: IndexInfo
  readonly source: IndexSource
  readonly topFields: readonly string[] | undefined
  /** How many totals it keeps of its documents. */
  abstract readonly totals: number
  /** How many documents a build takes before other work gets a turn. */
  abstract readonly documentsPerStep: number

  constructor(info: IndexInfo, source: IndexSource) {
    this.info = info
    this.source = source
    this.topFields = topFieldsOf(info)
  }

  /** Enough of a document for this index. It must not be kept. */
  partOf(version: Version): Document {
    const seen = version.stored ? version : (this.source.read?.(version) ?? version)
    return this.topFields ? seen.fields(this.topFields) : seen.doc
  }

  /** Gives the keys of a document's rows, and adds the document to the totals (`step` 1) or takes it out (-1). */
  abstract count(doc: Document, place: Binary, totals: number[], step: 1 | -1): Binary[]
}
