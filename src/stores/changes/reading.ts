// Reads single writes for feeds and histories, which must fail rather than leave one out.
import { yielder } from '../../base/async/yielding.js'
import type { Range } from '../../base/containers/ranges.js'
import { PlaitError } from '../../base/errors.js'
import { type Hash, hashToCid } from '../../codec/cid.js'
import { keyToId } from '../../crypto/backend.js'
import type { Cursor } from '../../log/cursor.js'
import type { Log } from '../../log/log.js'
import type { EntryRef } from '../../log/record.js'
import { entriesIn } from '../../log/traversal.js'
import { incomplete } from '../checkpoints/missing.js'
import { Operation } from '../operation.js'
import type { OperationReader } from '../operation-reader.js'
import { MISSING } from '../read-result.js'
import type { Restatement, Transition, WriteInfo } from './types.js'

/** What an entry counts for besides its payload, in bytes, towards the next pause for the event loop. */
const ENTRY_WEIGHT = 256

export const lacksKey = (): PlaitError =>
  new PlaitError(
    'ACCESS_DENIED',
    'This device lacks the key for a write that it must read. Open the store with its password, or sync it',
  )

export const unreadable = (log: Log, key: Hash): PlaitError => (key === MISSING ? incomplete(log) : lacksKey())

export const missingEntry = (log: Log): PlaitError =>
  log.damage ?? new PlaitError('DAMAGED', 'An entry is missing from the log')

export async function entryAt(log: Log, records: Cursor, position: number): Promise<EntryRef> {
  const record = await records.find(position)
  if (!record?.entryAt(position)) throw missingEntry(log)
  return { record, position }
}

/** Gives nothing for an entry that holds no valid operation. */
export async function operationAt(reader: OperationReader, ref: EntryRef): Promise<Operation | undefined> {
  const read = await reader.read(ref)
  if (typeof read === 'string') throw unreadable(reader.log, read)
  return read instanceof Operation ? read : undefined
}

export async function* operationsIn(
  reader: OperationReader,
  ranges: readonly Range[],
): AsyncGenerator<[EntryRef, Operation | undefined]> {
  const pace = yielder()
  for await (const ref of entriesIn(reader.log, ranges, { visible: true })) {
    yield [ref, await operationAt(reader, ref)]
    await pace(ENTRY_WEIGHT + ref.entry.payload.length)
  }
}

export function writeInfoOf({ permissions }: Log, { record, position }: EntryRef): WriteInfo {
  const { hash, writer, time } = record.entryAt(position)
  const actor = permissions.roster?.actorOf(writer, record.accessClockAt(position))
  const by = { device: keyToId(writer), ...(actor && { account: keyToId(actor.account) }) }
  return { hash: hashToCid(hash), by, time }
}

/** At most one of the two may be undefined. */
export function transitionOf<Value>(before: Value | undefined, after: Value | undefined): Transition<Value> {
  const type = before === undefined ? 'insert' : after === undefined ? 'delete' : 'update'
  return { type, before, after } as Transition<Value>
}

export function restatementOf<Value>(after: Value | undefined): Restatement<Value> {
  return {
    type: after === undefined ? 'delete' : 'insert',
    before: undefined,
    after,
    pruned: true,
  } as Restatement<Value>
}
