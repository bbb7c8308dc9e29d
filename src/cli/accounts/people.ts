// Says which account an entry is from, and what statements and cutoffs mean.

import { ordinalOf } from '../../access/permissions.js'
import { type Roster, rosterOf } from '../../access/roster/roster.js'
import { removalNamedBy } from '../../access/roster/standing.js'
import { type Credential, isCredential, isRemoval, type Placed } from '../../access/roster/tree.js'
import type { LocalAccount } from '../../accounts/local/local-account.js'
import type { LocalWorkspace } from '../../accounts/local/local-workspace.js'
import { describe } from '../../base/errors.js'
import { type Hash, hashToCid } from '../../codec/cid.js'
import { keyToId } from '../../crypto/backend.js'
import type { Log } from '../../log/log.js'
import type { EntryRef } from '../../log/record.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import { shortId } from '../input.js'
import { timeOf } from '../output.js'
import { homeOf, localAccountIn } from './lookup.js'

/** Who an entry is from. */
export interface Origin {
  /** For a statement this is its issuer, since the entries of all statements have one writer. */
  author: string
  account: string | undefined
  /** A statement has no time. */
  isUndated: boolean
}

interface Effect {
  fields: object
  summary(): string
}

export class People {
  readonly #log: Log
  readonly #local: LocalAccount | undefined
  readonly #workspace: LocalWorkspace | undefined

  private constructor(log: Log, local: LocalAccount | undefined, workspace: LocalWorkspace | undefined) {
    this.#log = log
    this.#local = local
    this.#workspace = workspace
  }

  static async of(peer: PlaitDB, log: Log): Promise<People> {
    const local = await localAccountIn(peer)
    return new People(log, local, local && (await homeOf(local, log.manifest.cid)))
  }

  /** Anyone may take any name, so the id comes first, and the name is in quotes. */
  label(account: string | undefined): string {
    if (account === undefined) return ''
    const local = this.#local
    const isOwn = local && keyToId(local.key) === account
    const name = isOwn ? local.records.find('NAME') : this.#workspace?.records.find('PROFILE', account)
    return name ? `${shortId(account)} ${describe(name)}` : shortId(account)
  }

  originOf({ record, position }: EntryRef): Origin {
    const { hash, writer } = record.entryAt(position)
    const placed = this.#statementIn(hash)
    if (!placed) {
      const actor = this.#roster.actorOf(writer, record.accessClockAt(position))
      return { author: keyToId(writer), account: actor && keyToId(actor.account), isUndated: false }
    }
    const { parent, statement } = placed
    const isByAccount = parent ? parent.statement.kind !== 'invite' : this.#roster.root.scope.kind !== 'adopted'
    const account = isByAccount ? keyToId(parent?.account ?? statement.issuer) : undefined
    return { author: keyToId(statement.issuer), account, isUndated: true }
  }

  /** Gives nothing for an entry that is neither a statement nor a cutoff. */
  effectOf(hash: Hash): Effect | undefined {
    const change = this.#log.permissions.find(hash)
    if (change?.accessOp.op === 'cutoff') {
      const removal = removalNamedBy(change)
      const summary = (): string => `cutoff: keeps the entries up to here of ${this.#endedBy(removal)}`
      return { fields: { kind: 'cutoff', removal: this.#entryOf(removal) }, summary }
    }
    const placed = this.#statementIn(hash)
    if (!placed) return undefined
    const fields = { kind: 'statement', statement: placed.statement.kind, ...this.#fieldsOf(placed) }
    return { fields, summary: () => this.#summaryOf(placed) }
  }

  get #roster(): Roster {
    return rosterOf(this.#log)
  }

  #statementIn(hash: Hash): Placed | undefined {
    const change = this.#log.permissions.find(hash)
    return change && this.#roster.index.at(ordinalOf(change))
  }

  #entryOf(statement: Hash): string | null {
    const [placed] = this.#roster.index.placesOf(statement)
    return placed ? hashToCid(placed.hash) : null
  }

  /** The certificates that a removal ends. A store holds only those of its writers, and the workspace log all. */
  #targetsOf({ statement }: Placed): Credential[] {
    const logs = [this.#log, this.#workspace?.log, this.#local?.log].flatMap((log) => log ?? [])
    return Array.from('targets' in statement ? statement.targets : [], (id) =>
      logs.flatMap((log) => rosterOf(log).index.placesOf(id)).find(isCredential),
    ).flatMap((target) => target ?? [])
  }

  #fieldsOf(placed: Placed): object {
    const { statement } = placed
    if (isRemoval(placed))
      return {
        targets: this.#targetsOf(placed).map((target) => ({
          statement: target.statement.kind,
          ...this.#fieldsOf(target),
        })),
      }
    return {
      ...('subject' in statement && { id: keyToId(statement.subject) }),
      ...('role' in statement && { role: statement.role }),
      ...('expires' in statement && { expires: timeOf(statement.expires) }),
      ...('removal' in statement && { removal: this.#entryOf(statement.removal) }),
    }
  }

  #holderOf({ statement, account, role }: Credential): string {
    const { kind } = statement
    if (kind === 'member') return `${this.label(keyToId(account))} as ${ROLE_NOUNS[role]}`
    if (kind === 'invite') return `an invite for ${ROLE_NOUNS[role]}`
    const what = kind === 'device' ? `device ${shortId(keyToId(statement.subject))}` : 'a device link'
    return `${what} of ${this.label(keyToId(account))}`
  }

  #endedBy(removal: Hash): string {
    const [placed] = this.#roster.index.placesOf(removal)
    const holders = new Set(placed ? this.#targetsOf(placed).map((target) => this.#holderOf(target)) : [])
    return holders.size > 0 ? [...holders].join(', ') : 'someone unknown here'
  }

  #summaryOf(placed: Placed): string {
    const { statement } = placed
    if (isCredential(placed)) return `add ${this.#holderOf(placed)}`
    if (statement.kind === 'completion') return `complete the removal of ${this.#endedBy(statement.removal)}`
    return `remove ${this.#endedBy(statement.id)}`
  }
}

const ROLE_NOUNS = { owner: 'the owner', admin: 'an admin', write: 'a writer', read: 'a reader' }
