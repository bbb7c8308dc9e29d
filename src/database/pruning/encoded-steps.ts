// Work on a changeset's bytes. An erasure keeps nearly all operations as they are, so it need not decode or encode them.
import { ByteWriter } from '../../codec/bytes.js'
import { ARRAY, writeHead } from '../../codec/cbor.js'
import { ValueReader } from '../../codec/value-decoder.js'
import { writeValue } from '../../codec/value-encoder.js'
import { encodeOperation, type Operation } from '../../stores/operation.js'
import type { Changeset } from '../merge/changeset.js'
import type { Id } from '../merge/compare.js'
import { erasedIdOf } from './erased-id.js'

/** A step of a remnant, with the places that its documents had in the whole entry. */
export interface KeptStep {
  readonly collection: string
  readonly ids: Id[]
  readonly encodedOps: Uint8Array
  readonly places: number[]
}

function readerAtSteps({ encodedValue }: Operation): ValueReader {
  const reader = new ValueReader(encodedValue)
  reader.head(ARRAY)
  reader.check()
  reader.check()
  return reader
}

/** Whether a step names an erased document. For a changeset that is not valid it may throw, or give either answer. */
export function namesAny(operation: Operation, isErased: (document: string) => boolean): boolean {
  const reader = readerAtSteps(operation)
  for (let steps = reader.head(ARRAY); steps > 0; steps--) {
    reader.head(ARRAY)
    const collection = reader.text()
    for (let ids = reader.head(ARRAY); ids > 0; ids--)
      if (isErased(erasedIdOf(collection, reader.value() as Id))) return true
    reader.check()
  }
  return false
}

/** The size of a remnant's value without its list of places. It may throw for one that is not valid. */
export function sizeWithoutPlaces(remnant: Operation): number {
  const reader = readerAtSteps(remnant)
  reader.check()
  return reader.offset
}

/** The remnant of `op` that has these steps, in the form that `encodeOperation` gives. */
export function encodeKept(op: string, { onceKey, drops, definitions }: Changeset, kept: KeptStep[]): Uint8Array {
  const writer = writeHead(new ByteWriter().bytes(encodeOperation(op, onceKey, null).subarray(0, -1)), ARRAY, 4)
  writeValue(writer, drops, 'drops')
  writeValue(writer, definitions, 'definitions')
  writeHead(writer, ARRAY, kept.length)
  for (const { collection, ids, encodedOps } of kept) {
    writeValue(writeHead(writer, ARRAY, 3), collection, 'collection')
    writeValue(writer, ids, 'ids')
    writer.bytes(encodedOps)
  }
  const places = kept.flatMap((step) => step.places)
  writeValue(writer, places, 'places')
  return writer.view()
}
