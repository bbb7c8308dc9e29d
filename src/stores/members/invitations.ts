// A plea can reach the inviter long after its sender has given up, as when the inviting laptop wakes from sleep. So the
// inviter does not grant a plea, but asks for it to be confirmed, and grants only if that comes back within seconds.
// A device that has confirmed waits at least as long, so a join that has failed is not granted afterwards.
import { type Invite, MOST_ROUTES, type Terms } from '../../access/invites/invite.js'
import { isRemovedSince, newInviteId } from '../../access/invites/invite-id.js'
import {
  ASKS,
  CONFIRMS,
  contextOf,
  decodeSignal,
  encodeInvite,
  encodePlea,
  encodeReply,
  PLEA_NONCE_BYTES,
  type Plea,
  type Reply,
} from '../../access/invites/join-messages.js'
import type { Permissions, Ruling } from '../../access/permissions.js'
import { type GrantableRole, managerOf } from '../../access/roles.js'
import { ignore, type WaitOptions } from '../../base/async/waiting.js'
import { remember } from '../../base/containers/maps-and-lists.js'
import { describe, hasCode, PlaitError, toPlaitError } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import { SYNC } from '../../base/sync-limits.js'
import { type Binary, toBinary } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import type { Identity } from '../../crypto/identity/identity.js'
import type { Log } from '../../log/log.js'
import type { Pen } from '../../log/write-context.js'
import type { Replication } from '../replication.js'
import { caughtUp } from '../wait-for-sync.js'
import { ACT_WEIGHT, type Commit, type Membership } from './membership.js'

export interface InvitationContext {
  log: Log
  runtime: Runtime
  identity: Identity
  membership: Membership
  replication: Replication
  commit: Commit
  report(error: PlaitError): void
}

type Answer = Omit<Reply, 'plea'>

export function refusalOf(outcome: Reply['outcome'], { name, expires }: Invite): PlaitError {
  const invite = `The invite to ${describe(name)}`
  if (outcome === 'used') return new PlaitError('INVITE_USED', `${invite} has been used. Ask for a new one`)
  if (outcome !== 'expired') {
    const causes = 'is by a device that may no longer grant it, or was made before this identity was revoked'
    return new PlaitError('ACCESS_DENIED', `${invite} ${causes}. Ask for a new one`)
  }
  return new PlaitError('INVITE_EXPIRED', `${invite} expired at ${new Date(expires).toISOString()}. Ask for a new one`)
}

/** The one failure after which this device may be a member. No protocol can rule it out. */
export function unsettled({ name }: Invite, cause: unknown): PlaitError {
  const message = `The connection failed just as the invite to ${describe(name)} was being granted, so it may have been`
  return new PlaitError('TIMEOUT', `${message}. Join again with the same invite, which goes on working here`, { cause })
}

/** A relay whose clock is behind must not bring an expired invite back. */
const ownNow = (runtime: Runtime): number => runtime.ownNow?.() ?? runtime.now()

const keyOf = ({ id, joiner, nonce }: Plea): Binary => id + joiner + nonce

/** What the log says of an invite, if it was used. The same device may ask again, since an answer can be lost. */
function precedent(permissions: Permissions, { id, joiner, role }: Omit<Plea, 'nonce'>): Answer | undefined {
  const uses = permissions.rulings.filter(({ act }) => act.op === 'grant' && act.invite === id)
  if (uses.length === 0) return undefined
  const isOwn = (use: Ruling): boolean =>
    use.act.op === 'grant' && use.act.subject === joiner && permissions.inForce(use)
  const grant = permissions.holds(joiner, role) ? uses.find(isOwn)?.hash : undefined
  return { outcome: grant ? 'granted' : 'used', grant }
}

/** Both ends of the invites to one store. */
export class Invitations {
  readonly #context: InvitationContext
  /** The invites with a plea that is being answered. Further pleas are left for their next repeat. */
  readonly #answering = new Set<Binary>()
  readonly #redeeming = new Set<{ invite: Invite; hear(reply: Reply): void; plead(): void }>()
  /** When this device asked for each plea that would confirm. */
  readonly #confirmations = new Map<Binary, { now: number; elapsed: number }>()

  constructor(context: InvitationContext) {
    this.#context = context
  }

  create(role: GrantableRole, lifeMs: number, routes: readonly string[]): string {
    const { log, runtime, identity, membership } = this.#context
    membership.signerFor(managerOf(role))
    const { id, name, salt } = log.manifest
    if (role === 'read' && !salt) {
      throw new PlaitError('INVALID_ARGUMENT', 'A public store has no readers to invite: share its address instead')
    }
    const terms = {
      id: newInviteId(runtime, log.permissions),
      inviter: identity.signer.publicKey,
      role,
      expires: Math.max(0, Math.min(Math.ceil(ownNow(runtime) + lifeMs), FORMAT.clock)),
    }
    return encodeInvite({
      ...terms,
      log: id,
      name,
      secret: this.#secretOf(terms),
      routes: routes.slice(0, MOST_ROUTES),
    })
  }

  /** What this device's log says of an invite that it holds. */
  recall(invite: Invite): Answer | undefined {
    const { log, identity } = this.#context
    return precedent(log.permissions, { ...invite, joiner: identity.signer.publicKey })
  }

  /**
   * Asks the inviter until it answers, and resolves to the hash of the grant. Calls `heard` when the inviter shows itself.
   * Once this device has confirmed, a grant may be on its way, so the wait goes on past the deadline until that is settled.
   */
  async redeem(invite: Invite, options: WaitOptions, heard: () => void): Promise<Hash> {
    const { runtime, replication } = this.#context
    let confirmedAt = -Infinity
    const confirm = ({ nonce }: Plea): void => {
      heard()
      // What comes after the grant should be little, so that a join cannot run out of time as a member.
      if (replication.status !== 'offline' && !replication.topic?.some(({ caughtUp }) => caughtUp)) return
      confirmedAt = runtime.elapsed()
      this.#plead(invite, nonce)
    }
    try {
      return await this.#awaitAnswer(invite, options, confirm)
    } catch (error) {
      const timeout = confirmedAt + SYNC.grantAwaitedMs - runtime.elapsed()
      if (!(hasCode(error, 'TIMEOUT') || hasCode(error, 'ABORTED')) || confirmedAt === -Infinity) throw error
      return this.#awaitAnswer(invite, { timeout: Math.max(0, timeout) }, ignore).catch((last: unknown) =>
        Promise.reject(hasCode(last, 'TIMEOUT') ? unsettled(invite, error) : last),
      )
    }
  }

  /** A peer was found or a grant came, so there may be an answer now. */
  retry(): void {
    for (const { plead } of this.#redeeming) plead()
  }

  signalled(bytes: Uint8Array): void {
    const { log, identity } = this.#context
    const self = identity.signer.publicKey
    for (const { invite, hear } of this.#redeeming) {
      const reply = decodeSignal(log.manifest.id, bytes, ({ id }) => (id === invite.id ? invite.secret : undefined))
      if (reply && 'outcome' in reply && reply.plea.joiner === self) hear(reply)
    }
    const plea = decodeSignal(log.manifest.id, bytes, (terms) =>
      terms.inviter === self ? this.#secretOf(terms) : undefined,
    )
    if (!plea || 'outcome' in plea) return
    if (this.#isConfirmed(plea) || !this.#answering.has(plea.id)) void this.#answer(plea)
  }

  #secretOf(terms: Terms): Uint8Array {
    return this.#context.identity.derive('invite', contextOf(this.#context.log.manifest.id, terms))
  }

  #newNonce(start: Binary): Binary {
    return start + toBinary(this.#context.runtime.randomBytes(PLEA_NONCE_BYTES - start.length))
  }

  #plead(invite: Invite, nonce: Binary): void {
    const { log, identity, replication } = this.#context
    const plea = { ...invite, joiner: identity.signer.publicKey, nonce }
    replication.signal(encodePlea(log.manifest.id, invite.secret, plea))
  }

  #awaitAnswer(invite: Invite, options: WaitOptions, confirm: (plea: Plea) => void): Promise<Hash> {
    const { runtime, replication } = this.#context
    return replication.until<Hash>(options, 'for the inviting device to answer in', (resolve, reject) => {
      let cancelTimer: () => void = ignore
      const settle = ({ outcome, grant }: Answer): void => (grant ? resolve(grant) : reject(refusalOf(outcome, invite)))
      const hear = (reply: Reply): void => (reply.outcome === 'confirm' ? confirm(reply.plea) : settle(reply))
      const plead = (): void => {
        const known = this.recall(invite)
        if (known) settle(known)
        this.#plead(invite, this.#newNonce(ASKS))
        cancelTimer()
        cancelTimer = runtime.setTimer(SYNC.inviteRepeatMs, plead)
      }
      const attempt = { invite, hear, plead }
      this.#redeeming.add(attempt)
      plead()
      return () => {
        this.#redeeming.delete(attempt)
        cancelTimer()
      }
    })
  }

  async #answer(plea: Plea): Promise<void> {
    const { log, runtime, commit, replication, report } = this.#context
    const send = (answer: Answer, { nonce } = plea): void =>
      replication.signal(encodeReply(log.manifest.id, this.#secretOf(plea), { plea: { ...plea, nonce }, ...answer }))
    this.#answering.add(plea.id)
    try {
      const isExpired = ownNow(runtime) >= plea.expires
      // A device that was restored from a backup may have yet to learn that it has answered this invite before.
      if (!isExpired && !precedent(log.permissions, plea) && !this.#isConfirmed(plea)) {
        await caughtUp(replication, { timeout: Infinity })
      }
      const answer = await commit({ weight: ACT_WEIGHT, compose: (pen) => this.#decide(pen, plea, isExpired) })
      this.#answering.delete(plea.id)
      send(answer, answer.outcome === 'confirm' ? this.#toConfirm(plea) : plea)
    } catch (error) {
      this.#answering.delete(plea.id)
      if (hasCode(error, 'ACCESS_DENIED') || hasCode(error, 'INVALID_ARGUMENT'))
        send({ outcome: 'denied', grant: undefined })
      else if (!hasCode(error, 'CLOSED')) report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot answer an invite'))
    }
  }

  #toConfirm(asked: Plea): Plea {
    const { runtime } = this.#context
    const plea = { ...asked, nonce: this.#newNonce(CONFIRMS) }
    const when = { now: ownNow(runtime), elapsed: runtime.elapsed() }
    remember(this.#confirmations, keyOf(plea), when, SYNC.confirmationsRemembered)
    return plea
  }

  /** Of the two clocks, one may be set and the other may stand still during sleep, so both must agree. */
  #isConfirmed(plea: Plea): boolean {
    const { runtime } = this.#context
    const when = this.#confirmations.get(keyOf(plea))
    if (!when) return false
    return Math.max(ownNow(runtime) - when.now, runtime.elapsed() - when.elapsed) < SYNC.confirmWithinMs
  }

  /** The grant names its invite, so using one up and granting are one commit. */
  #decide(pen: Pen, plea: Plea, isExpired: boolean): Answer {
    const { membership } = this.#context
    const known = precedent(pen.permissions, plea)
    if (known) return known
    if (isExpired) return { outcome: 'expired', grant: undefined }
    if (isRemovedSince(pen.permissions, plea)) return { outcome: 'denied', grant: undefined }
    const canConfirm = plea.nonce.startsWith(ASKS) || plea.nonce.startsWith(CONFIRMS)
    if (canConfirm && !this.#isConfirmed(plea)) {
      membership.managing(pen.permissions, 'grant', plea.role, plea.joiner)
      return { outcome: 'confirm', grant: undefined }
    }
    const grant = membership.writeGrant(pen, { op: 'grant', role: plea.role, subject: plea.joiner, invite: plea.id })
    return { outcome: 'granted', grant }
  }
}
