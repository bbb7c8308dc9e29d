// Anyone may copy a statement into a log. So that this cannot be used to fill a disk, every field of the entry is fixed,
// and all who copy one statement make the same entry. Its own signature proves nothing: the statement's does.
import { backend } from '#crypto'
import { PlaitError } from '../../base/errors.js'
import { asBinary } from '../../codec/bytes.js'
import { KEY_BYTES, type Signer } from '../../crypto/backend.js'
import { decodeAccessOp, isRosterOp } from '../ops.js'
import type { EntryHeader } from '../permissions.js'
import { decodeStatement, isSigned, type Statement } from './statement.js'

export const STATEMENT_NONCE = asBinary('\0'.repeat(8))

let signer: Signer | undefined

/** The writer of every statement's entry. Its seed is all zeros. */
export function statementWriter(): Signer {
  signer ??= backend.signer(new Uint8Array(KEY_BYTES))
  return signer
}

export function isStatementHeader({ writer, nonce, time, parents }: EntryHeader): boolean {
  return writer === statementWriter().publicKey && nonce === STATEMENT_NONCE && time === 0 && parents.length <= 1
}

/** Gives nothing for a payload that holds no statement, or a malformed one, which validation then refuses. */
function statementIn(payload: Uint8Array): Statement | undefined {
  const accessOp = decodeAccessOp(payload)
  try {
    return accessOp && isRosterOp(accessOp) && accessOp.op !== 'cutoff' ? decodeStatement(accessOp.body) : undefined
  } catch {
    return undefined
  }
}

/** Rejects if a statement in one of these access entries is wrongly signed. */
export async function verifyStatements(entries: readonly { payload: Uint8Array }[]): Promise<void> {
  const outcomes = await Promise.all(entries.flatMap(({ payload }) => statementIn(payload) ?? []).map(isSigned))
  if (outcomes.includes(false)) throw new PlaitError('BAD_SIGNATURE', 'a certificate or a removal is wrongly signed')
}
