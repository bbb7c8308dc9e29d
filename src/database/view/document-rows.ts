import { ValueReader } from '../../codec/value-decoder.js'
import { writeValue } from '../../codec/value-encoder.js'
import type { Id } from '../merge/compare.js'
import { PLACE_BYTES, Version } from '../merge/version.js'
import type { TreeKind } from '../tree/tree.js'

/** A row's key ends in the document's place, and its value is the id and the document. */
export const DOCUMENTS: TreeKind<Version> = {
  isFiltered: true,
  isQueried: true,
  write(writer, version) {
    writeValue(writer, version.id, 'id')
    if (version.encoded) writer.bytes(version.encoded)
    else writeValue(writer, version.doc, 'doc')
  },
  read(bytes, key) {
    const reader = new ValueReader(bytes)
    const version = Version.encodedAs(reader.value() as Id, key.slice(-PLACE_BYTES), reader.rest())
    version.bytes = bytes.length
    return version
  },
}

/** Documents that follow each other in the order of insertion. */
export interface Batch {
  readonly versions: Version[]
  readonly isLast: boolean
}
