import { rangeAt } from '../base/containers/ranges.js'
import { hasCode, malformed, messageOf, PlaitError } from '../base/errors.js'
import { hashToCid } from '../codec/cid.js'
import { keyToId } from '../crypto/backend.js'
import { joinParts, LAST_PART, PART, WHOLE } from '../log/format/chunking.js'
import { DATA, type Entry } from '../log/format/entry.js'
import type { Log } from '../log/log.js'
import type { EntryRef, LogRecord } from '../log/record.js'
import { loadRemnants } from './checkpoints/reading/load.js'
import type { Keyring } from './encryption/keyring.js'
import { CARRIER, Operation } from './operation.js'
import { type Basis, MISSING, type PayloadReader, type ReadResult } from './read-result.js'
import type { View } from './views/view.js'

export function invalidOperation({ hash, writer }: Pick<Entry, 'hash' | 'writer'>, cause: unknown): PlaitError {
  const message = `Entry ${hashToCid(hash)} by ${keyToId(writer)} changes nothing: ${messageOf(cause)}`
  return new PlaitError('SENSELESS_OPERATION', message, { cause })
}

const unlessCarrier = (read: ReadResult): ReadResult =>
  read instanceof Operation && read.op === CARRIER ? undefined : read

/** Turns the entries of one log into operations. */
export class OperationReader implements PayloadReader {
  /** Set for a private store. */
  readonly keyring: Keyring | undefined
  readonly log: Log
  readonly address: string
  /** Makes an empty view of the store's type, which knows how to take erased ids out of an operation. */
  createView!: () => View

  constructor(log: Log, address: string, keyring: Keyring | undefined) {
    this.keyring = keyring
    this.log = log
    this.address = address
  }

  /** Gives a promise only if it must read other entries: the parts of a large operation, or a checkpoint's carriers. */
  read(ref: EntryRef, basis: Basis = this.log.state): ReadResult | Promise<ReadResult> {
    const { checkpoints } = basis
    const effect = checkpoints && ref.record.entryAt(ref.position).kind === DATA && checkpoints.effectOn(ref)
    if (effect === 'emptied') return undefined
    if (checkpoints && effect === 'carried')
      return loadRemnants().then((loaded) => loaded.readThroughCheckpoints(this, ref, checkpoints))
    const read = this.readPayload(ref, basis)
    return read instanceof Promise ? read.then(unlessCarrier) : unlessCarrier(read)
  }

  /** What an entry's own payload says. */
  readPayload(ref: EntryRef, { checkpoints }: Basis): ReadResult | Promise<ReadResult> {
    const entry = ref.record.entryAt(ref.position)
    const [form] = entry.payload
    if (entry.stub) return MISSING
    if (entry.kind !== DATA || form === undefined || form === PART) return undefined
    if (form === WHOLE) return this.#parse(ref, entry, entry.payload, 1)
    if (form !== LAST_PART) return invalidOperation(entry, malformed(`its payload has the unknown form ${form}`))
    let otherwise: ReadResult
    // An operation of which a part is pruned means nothing, also where that part is still stored.
    const accepts = ({ stub }: Entry, position: number): boolean => {
      if (rangeAt(checkpoints?.pruned ?? [], position)) return false
      if (stub) otherwise = MISSING
      return !stub
    }
    return joinParts(this.log, ref, accepts).then(
      (bytes) => (bytes ? this.#parse(ref, entry, bytes, 0) : otherwise),
      (error: unknown) => (hasCode(error, 'MALFORMED') ? invalidOperation(entry, error) : Promise.reject(error)),
    )
  }

  /** Whether `read` would give a promise for any entry of a record. */
  mustWait(record: LogRecord): boolean {
    const { checkpoints } = this.log.state
    return record.entries.some(
      ({ payload }, at) =>
        payload[0] === LAST_PART || checkpoints?.effectOn({ record, position: record.start + at }) === 'carried',
    )
  }

  /** The operation that is left of an entry. `bytes` are as `encodeOperation` gives them. */
  remnantOf(ref: EntryRef, bytes: Uint8Array): ReadResult {
    const read = this.#parse(ref, ref.record.entryAt(ref.position), bytes, 1, true)
    if (read instanceof Operation) read.remnant = bytes
    return read
  }

  #parse(
    { record, position }: EntryRef,
    entry: Entry,
    bytes: Uint8Array,
    offset: number,
    isPlain?: boolean,
  ): ReadResult {
    const actor = this.log.permissions.roster?.actorOf(entry.writer, record.accessClockAt(position))
    try {
      if (isPlain || !this.keyring) return new Operation(this.address, entry, bytes, offset, actor)
      const plain = this.keyring.open(entry.writer, bytes.subarray(offset))
      return typeof plain === 'string' ? plain : new Operation(this.address, entry, plain, 0, actor)
    } catch (error) {
      return invalidOperation(entry, error)
    }
  }
}
