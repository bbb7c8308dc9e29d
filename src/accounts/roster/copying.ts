import { encodeAccessOp } from '../../access/ops.js'
import { rosterOf } from '../../access/roster/roster.js'
import { isAboutAccount, opOf, type Statement } from '../../access/roster/statement.js'
import { STATEMENT_NONCE, statementWriter } from '../../access/roster/statement-entry.js'
import { type Credential, isKind, type Placed, pathTo } from '../../access/roster/tree.js'
import { FORMAT } from '../../base/limits.js'
import type { Hash } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import { ACCESS, createEntry, type Entry, signedMessage } from '../../log/format/entry.js'
import { encodePack, weightOf } from '../../log/format/pack.js'
import { ingest } from '../../log/ingest.js'
import type { Log } from '../../log/log.js'
import { loadRoster } from '../../log/validation/load-roster.js'

/** Statements from the owner's key down, each issued under the one before. */
export type Chain = readonly Statement[]

/** The source of the records that `copy` adds. */
const COPIED = {}

export const chainOf = (placed: Placed | undefined): Chain =>
  placed ? pathTo(placed).map(({ statement }) => statement) : []

/** For a statement about an account: the chain from the account's key down, which is the same in every log. */
export function accountChainOf(placed: Placed): Chain {
  const chain = chainOf(placed)
  return chain.slice(chain.findLastIndex((statement) => !isAboutAccount(statement)) + 1)
}

/** The statements about an account that stand in a log. */
export const statementsAbout = (log: Log, account: PublicKey): Placed[] =>
  rosterOf(log).standing.filter(({ statement }) => isAboutAccount(statement) && statement.context === account)

/** The member certificates that give an account a right now. */
export function membershipsOf(log: Log, account: PublicKey): Credential<'member'>[] {
  const { index, now } = rosterOf(log)
  return index
    .credentialsOf(account)
    .filter((held): held is Credential<'member'> => isKind(held, 'member') && now.isLive(held))
}

/** The chains that lead to an account's key in a log, beneath which its own statements go. */
export function anchorsOf(log: Log, account: PublicKey): Chain[] {
  const { scope, owners } = rosterOf(log).root
  const own = scope.kind !== 'adopted' && owners.includes(account) ? [[]] : []
  return [...own, ...membershipsOf(log, account).map(chainOf)]
}

export const beneath = (anchors: readonly Chain[], chains: readonly Chain[]): Chain[] =>
  anchors.flatMap((anchor) => chains.map((chain) => [...anchor, ...chain]))

/** The entries for those statements of the chains that a log lacks, parents first. */
function missingEntries(log: Log, chains: readonly Chain[]): Entry[] {
  const { index } = rosterOf(log)
  const made = new Map<string, Entry>()
  for (const chain of chains) {
    let above: Hash | undefined
    for (const [at, statement] of chain.entries()) {
      const stored = index.placesOf(statement.id).find(({ parent }) => parent?.hash === above)
      const key = `${above}${statement.id}`
      if (!stored && !made.has(key)) {
        const payload = encodeAccessOp({ op: opOf(statement), body: statement.bytes })
        const header = { writer: statementWriter().publicKey, nonce: STATEMENT_NONCE, time: 0, depth: at + 1 }
        made.set(key, createEntry(log.manifest.id, { ...header, kind: ACCESS, parents: above ? [above] : [], payload }))
      }
      above = (stored ?? made.get(key))?.hash
    }
  }
  return [...made.values()]
}

export const lacksAny = (log: Log, chains: readonly Chain[]): boolean => missingEntries(log, chains).length > 0

/**
 * Adds statements to a log, as a peer would. Those that are void there are left out. Resolves to whether the log has
 * grown.
 */
export async function copy(log: Log, chains: readonly Chain[]): Promise<boolean> {
  await loadRoster()
  const { end } = log.state
  const attempted = new Set<Hash>()
  for (;;) {
    const entries: Entry[] = []
    let weight = 0
    for (const entry of missingEntries(log, chains)) {
      // What lies beneath a statement that was left out is void too.
      if (
        attempted.has(entry.hash) ||
        entry.parents.some((hash) => attempted.has(hash) && !log.permissions.find(hash))
      ) {
        attempted.add(entry.hash)
        continue
      }
      weight += weightOf(entry)
      if (weight > FORMAT.packWeight || entries.length === FORMAT.packSignatures) break
      entries.push(entry)
    }
    if (entries.length === 0) return log.state.end > end
    for (const entry of entries) {
      attempted.add(entry.hash)
      entry.signature = await statementWriter().sign(signedMessage(entry.hash))
    }
    await ingest(log, encodePack(entries), { source: COPIED, isNeeded: () => false })
  }
}
