import type { Binary, ByteWriter } from '../../codec/bytes.js'
import { decodeValue, type ValueReader } from '../../codec/value-decoder.js'
import { encodeValue } from '../../codec/value-encoder.js'
import { Timeline } from './document-history.js'
import type { Id } from './values.js'

/** What the log says of a collection. */
export interface Terms {
  readonly primaryKey: string | undefined
  /** Devices created it with different primary keys, so a document's id may not be in that field. */
  readonly isMixed: boolean
  readonly encrypted: readonly string[]
}

type Defined = [order: Binary, primaryKey: string | null, encrypted: readonly string[]]

/** All that a view holds of one collection. */
export class Holding {
  readonly timelines = new Map<Id, Timeline>()
  /** The documents that exist. */
  size = 0
  #defined: Defined[] = []
  #droppedAt: Binary = ''
  #terms: Terms | undefined

  /** It was created after it was last dropped. An entry that does both drops first. */
  get isDefined(): boolean {
    return this.#defined.some(([order]) => order >= this.#droppedAt)
  }

  /** A drop deletes the documents that its author had seen. Any others keep the collection in being. */
  get exists(): boolean {
    return this.size > 0 || this.isDefined
  }

  /** The first definition since the last drop that names a key sets it. A field stays encrypted for good. */
  get terms(): Terms {
    if (!this.#terms) {
      const all = this.#defined
      const standing = this.isDefined ? all.filter(([order]) => order >= this.#droppedAt) : all.toReversed()
      const primaryKey = standing.find(([, key]) => key !== null)?.[1] ?? undefined
      const encrypted = [...new Set(all.flatMap(([, , fields]) => fields))]
      this.#terms = { primaryKey, isMixed: all.some(([, key]) => key !== null && key !== primaryKey), encrypted }
    }
    return this.#terms
  }

  define(order: Binary, primaryKey: string | null, encrypted: readonly string[]): void {
    this.#defined.splice(this.#defined.findLastIndex(([earlier]) => earlier <= order) + 1, 0, [
      order,
      primaryKey,
      encrypted,
    ])
    this.#terms = undefined
  }

  drop(order: Binary): void {
    if (order > this.#droppedAt) this.#droppedAt = order
    this.#terms = undefined
  }

  /** The saved timelines follow it, each as a block. */
  writeHead(writer: ByteWriter): ByteWriter {
    return writer.block(encodeValue([this.#droppedAt, this.#defined])).varint(this.timelines.size)
  }

  read(reader: ValueReader): void {
    ;[this.#droppedAt, this.#defined] = decodeValue(reader.block('definitions', Infinity)) as [Binary, Defined[]]
    for (let left = reader.varint(); left > 0; left--) {
      const timeline = Timeline.restore(reader.block('a document', Infinity))
      this.timelines.set(timeline.id, timeline)
      if (timeline.version) this.size++
    }
  }
}
