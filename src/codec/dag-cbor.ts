// The part of DAG-CBOR that manifests, access entries and head hashes use, on the codec of values. A general library
// would add a sixth to what a browser loads. The tests compare the result with @ipld/dag-cbor.
import { malformed } from '../base/errors.js'
import { asBinary, ByteWriter, toBinary } from './bytes.js'
import * as cbor from './cbor.js'
import { DAG_CBOR_PREFIX, type Hash, readHash } from './cid.js'
import { ValueReader } from './value-decoder.js'
import { isPlainObject, writeValue } from './value-encoder.js'

/** Tag 42, a byte string of 37, and the start of the CID in it. */
const LINK_HEAD = asBinary(`\xd8\x2a\x58\x25\x00${DAG_CBOR_PREFIX}`)

/** Names an entry. */
export class CidLink {
  readonly hash: Hash

  constructor(hash: Hash) {
    this.hash = hash
  }
}

export const linkTo = (hash: Hash): CidLink => new CidLink(hash)

function write(writer: ByteWriter, value: unknown): void {
  if (value instanceof CidLink) writer.binary(LINK_HEAD.concat(value.hash))
  else if (Array.isArray(value)) {
    cbor.writeHead(writer, cbor.ARRAY, value.length)
    for (const item of value) write(writer, item)
  } else if (isPlainObject(value)) {
    const keys = Object.keys(value).sort((left, right) => left.length - right.length || (left < right ? -1 : 1))
    cbor.writeHead(writer, cbor.MAP, keys.length)
    for (const part of keys.flatMap((key) => [key, value[key]])) write(writer, part)
  } else writeValue(writer, value, 'A field')
}

/** The keys of its maps must be ASCII. */
export function encodeDag(value: unknown): Uint8Array {
  const writer = new ByteWriter(256)
  write(writer, value)
  return writer.copy()
}

class DagReader extends ValueReader {
  override value(depth = 0): unknown {
    if (this.peek() !== cbor.TAG) return super.value(depth)
    if (toBinary(this.bytes(LINK_HEAD.length)) !== LINK_HEAD) throw malformed('a tag is no link to an entry')
    return new CidLink(readHash(this))
  }
}

/** It also takes forms that are not canonical. Where that matters, encode the result and compare. */
export function decodeDag(bytes: Uint8Array): unknown {
  const reader = new DagReader(bytes)
  const value = reader.value()
  reader.end()
  return value
}
