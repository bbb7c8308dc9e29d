import { hasCode, malformed, messageOf, PlaitError } from '../base/errors.js'
import { type Hash, hashToCid } from '../codec/cid.js'
import { keyToId } from '../crypto/backend.js'
import type { EntryRef } from '../log/cursor.js'
import { joinParts, LAST_PART, PART, WHOLE } from '../log/format/chunking.js'
import { DATA, type Entry } from '../log/format/entry.js'
import type { Log } from '../log/log.js'
import type { Keyring } from './encryption/keyring.js'
import { Operation } from './operation.js'

/**
 * What reading an entry gives: its operation, an error if the operation is invalid, the id of a key that this device
 * lacks, or `undefined` if the entry yields no operation, as an access entry does.
 */
export type ReadResult = Operation | PlaitError | Hash | undefined

export function invalidOperation({ hash, writer }: Pick<Entry, 'hash' | 'writer'>, cause: unknown): PlaitError {
  const message = `Entry ${hashToCid(hash)} by ${keyToId(writer)} changes nothing: ${messageOf(cause)}`
  return new PlaitError('SENSELESS_OPERATION', message, { cause })
}

/** Turns the entries of one log into operations. */
export class OperationReader {
  /** Set for a private store. */
  readonly keyring: Keyring | undefined
  readonly log: Log
  readonly address: string

  constructor(log: Log, address: string, keyring: Keyring | undefined) {
    this.keyring = keyring
    this.log = log
    this.address = address
  }

  /** Gives a promise only for an operation that was split over several entries. */
  read(ref: EntryRef): ReadResult | Promise<ReadResult> {
    const entry = ref.record.entryAt(ref.position)
    const [form] = entry.payload
    if (entry.kind !== DATA || form === undefined || form === PART) return undefined
    if (form === WHOLE) return this.#parse(ref, entry, entry.payload, 1)
    if (form !== LAST_PART) return invalidOperation(entry, malformed(`its payload has the unknown form ${form}`))
    return joinParts(this.log, ref).then(
      (bytes) => bytes && this.#parse(ref, entry, bytes, 0),
      (error: unknown) => (hasCode(error, 'MALFORMED') ? invalidOperation(entry, error) : Promise.reject(error)),
    )
  }

  /** Whether `read` would give a promise. */
  mustWait({ payload }: Entry): boolean {
    return payload[0] === LAST_PART
  }

  #parse({ record, position }: EntryRef, entry: Entry, bytes: Uint8Array, offset: number): ReadResult {
    const actor = this.log.permissions.roster?.actorOf(entry.writer, record.accessClockAt(position))
    try {
      if (!this.keyring) return new Operation(this.address, entry, bytes, offset, actor)
      const plain = this.keyring.open(entry.writer, bytes.subarray(offset))
      return typeof plain === 'string' ? plain : new Operation(this.address, entry, plain, 0, actor)
    } catch (error) {
      return invalidOperation(entry, error)
    }
  }
}
