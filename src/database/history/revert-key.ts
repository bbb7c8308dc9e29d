// A revert is a `once` transaction, so devices that each revert one write undo it once between them.
import { type Hash, hashToCid } from '../../codec/cid.js'

export const onceOfRevert = (hash: Hash): string => `revert ${hashToCid(hash)}`

/** The hash of the write that an entry with this idempotency key reverts, if any. */
export const revertedBy = (onceKey: string | null): string | undefined => /^revert (\w+)#\d+$/.exec(onceKey ?? '')?.[1]
