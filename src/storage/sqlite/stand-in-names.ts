// Layout 1 kept a log's records under a hash of its name, and the name itself only with the manifest. If that was lost,
// the migration has records whose name it cannot tell. They wait under a stand-in until someone writes to the real name,
// as opening the store again does. See `Catalog.renameStandIn`.
import { backend } from '#crypto'
import { type Binary, binaryToHex } from '../../codec/bytes.js'
import { encodeText } from '../../codec/utf8.js'

export const NAME_HASH_BYTES = 16

export const nameHashOf = (name: string): Binary => backend.sha256(encodeText(name)).slice(0, NAME_HASH_BYTES)

export const standInName = (nameHash: Binary): string => `unnamed:${binaryToHex(nameHash)}`
