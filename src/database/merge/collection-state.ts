import { type Binary, type ByteWriter, NO_BINARY } from '../../codec/bytes.js'
import { decodeValue, type ValueReader } from '../../codec/value-decoder.js'
import { encodeValue } from '../../codec/value-encoder.js'
import type { Id } from './compare.js'
import { DocumentHistory } from './document-history.js'

/** What the log says of a collection. */
export interface CollectionDefinition {
  readonly primaryKey: string | undefined
  /** Devices created it with different primary keys, so a document's id may not be in that field. */
  readonly isMixed: boolean
  readonly encrypted: readonly string[]
}

type Defined = [order: Binary, primaryKey: string | null, encrypted: readonly string[]]

/** All that a view holds of one collection. */
export class CollectionState {
  readonly docHistories = new Map<Id, DocumentHistory>()
  /** The documents that exist. */
  size = 0
  #defined: Defined[] = []
  #droppedAt = NO_BINARY
  #effectiveDefinition: CollectionDefinition | undefined

  /** Whether the collection was created after it was last dropped. An entry that does both drops first. */
  get isDefined(): boolean {
    return this.#defined.some(([order]) => order >= this.#droppedAt)
  }

  /** A drop deletes only the documents that its author had seen. While any other remains, the collection exists. */
  get exists(): boolean {
    return this.size > 0 || this.isDefined
  }

  /**
   * The primary key is that of the first definition since the last drop that names one. A field that any definition
   * lists as encrypted stays encrypted, even after a drop.
   */
  get effectiveDefinition(): CollectionDefinition {
    if (this.#effectiveDefinition) return this.#effectiveDefinition
    const all = this.#defined
    const standing = this.isDefined ? all.filter(([order]) => order >= this.#droppedAt) : all.toReversed()
    const primaryKey = standing.find(([, key]) => key !== null)?.[1] ?? undefined
    const isMixed = all.some(([, key]) => key !== null && key !== primaryKey)
    this.#effectiveDefinition = { primaryKey, isMixed, encrypted: [...new Set(all.flatMap(([, , fields]) => fields))] }
    return this.#effectiveDefinition
  }

  define(order: Binary, primaryKey: string | null, encrypted: readonly string[]): void {
    const at = this.#defined.findLastIndex(([earlier]) => earlier <= order) + 1
    this.#defined.splice(at, 0, [order, primaryKey, encrypted])
    this.#effectiveDefinition = undefined
  }

  drop(order: Binary): void {
    if (order > this.#droppedAt) this.#droppedAt = order
    this.#effectiveDefinition = undefined
  }

  /** Writes the collection's part of a snapshot. The caller then writes each document history as a block. */
  writeHead(writer: ByteWriter): ByteWriter {
    return writer.block(encodeValue([this.#droppedAt, this.#defined])).varint(this.docHistories.size)
  }

  read(reader: ValueReader): void {
    ;[this.#droppedAt, this.#defined] = decodeValue(reader.block('definitions', Infinity)) as [Binary, Defined[]]
    for (let left = reader.varint(); left > 0; left--) {
      const docHistory = DocumentHistory.restore(reader.block('a document', Infinity))
      this.docHistories.set(docHistory.id, docHistory)
      if (docHistory.version) this.size++
    }
  }
}
