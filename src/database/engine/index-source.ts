import { backend } from '#crypto'
import { binaryToHex } from '../../codec/bytes.js'
import { encodeText } from '../../codec/utf8.js'
import type { Version } from '../merge/version.js'
import { collationOf } from '../query/collation/options.js'
import { type IndexInfo, type IndexSource, topFieldsOf } from '../query/indexes/index-definition.js'
import { wordRules } from '../query/text/words.js'
import type { DocumentCodec } from './document-codec.js'

/** Tells the indexes of one codec from those of any other. They stay in memory, so this need not last. */
const serials = new WeakMap<DocumentCodec, number>()
let lastSerial = 0

/** It is part of the rows' name, so an index that another runtime's rules have made is not used, and is built anew. */
function rulesOf(info: IndexInfo): unknown[] {
  if (info.text) return ['text', info.weights, wordRules()]
  const collation = collationOf(info)
  return [collation.name, collation.rules()]
}

/**
 * An index is over documents as the app sees them. So it may be stored only if that reveals no encrypted field, and if a
 * later start can tell whether it still sees them so. Upgrades are known by their text, but a plugin may read in any way.
 */
export function sourceOf(info: IndexInfo, codec: DocumentCodec): IndexSource {
  const { isMixed, upgrades, hooks, encrypted, primaryKey } = codec.options
  const isIndexed = (name: string): boolean => topFieldsOf(info)?.includes(name) ?? true
  const decrypts = hooks.has('onRead') && encrypted.length > 0 && (upgrades.length > 0 || encrypted.some(isIndexed))
  const read = (stored: Version): Version => codec.read(stored) as Version
  const nameWith = (...rest: unknown[]): string => JSON.stringify([info.fields, rulesOf(info), ...rest])
  if (decrypts || hooks.readsAnyField) {
    if (!serials.has(codec)) serials.set(codec, ++lastSerial)
    return { rowsName: nameWith(serials.get(codec)), staysInMemory: true, read }
  }
  const mayAddKey = (isMixed || hooks.has('onRead')) && isIndexed(primaryKey)
  if (upgrades.length === 0 && !mayAddKey) return { rowsName: nameWith(), staysInMemory: false }
  const code = binaryToHex(backend.sha256(encodeText(JSON.stringify(upgrades.map(String)))).slice(0, 16))
  return { rowsName: nameWith(primaryKey, code), staysInMemory: false, read }
}
