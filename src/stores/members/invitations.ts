// A join request can reach the inviter long after its sender has given up, as when the inviting laptop wakes up. So the
// inviter does not grant a request at once. It asks for a confirmation, and grants only if that comes back within
// seconds. A device that has confirmed waits at least as long, so a join that has failed is not granted afterwards.
import { type Invite, type InviteClaims, MOST_URLS } from '../../access/invites/decode-invite.js'
import { isRemovedSince, newInviteId } from '../../access/invites/invite-id.js'
import {
  ASKS,
  CONFIRMS,
  contextOf,
  decodeSignal,
  encodeInvite,
  encodeJoinReply,
  encodeJoinRequest,
  JOIN_NONCE_BYTES,
  type JoinReply,
  type JoinRequest,
} from '../../access/invites/join-messages.js'
import type { PermissionChange, Permissions } from '../../access/permissions.js'
import { type GrantableRole, managerOf } from '../../access/roles.js'
import { ignore, type WaitOptions } from '../../base/async/waiting.js'
import { setBounded } from '../../base/containers/maps-and-lists.js'
import { describe, hasCode, PlaitError, toPlaitError } from '../../base/errors.js'
import { clampTime, type Runtime } from '../../base/runtime.js'
import { SYNC } from '../../base/sync-limits.js'
import { type Binary, toBinary } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import type { Identity } from '../../crypto/identity/identity.js'
import type { Batch } from '../../log/batch.js'
import type { Log } from '../../log/log.js'
import type { Replication } from '../replication.js'
import { caughtUp } from '../wait-for-sync.js'
import type { Membership } from './membership.js'

export interface InvitationContext {
  log: Log
  runtime: Runtime
  identity: Identity
  membership: Membership
  replication: Replication
  report(error: PlaitError): void
}

type Answer = Omit<JoinReply, 'joinRequest'>

export function refusalOf(outcome: JoinReply['outcome'], { name, expires }: Invite): PlaitError {
  const invite = `The invite to ${describe(name)}`
  if (outcome === 'used') return new PlaitError('INVITE_USED', `${invite} has been used. Ask for a new one`)
  if (outcome !== 'expired') {
    const causes = 'is by a device that may no longer grant it, or was made before this identity was revoked'
    return new PlaitError('ACCESS_DENIED', `${invite} ${causes}. Ask for a new one`)
  }
  return new PlaitError('INVITE_EXPIRED', `${invite} expired at ${new Date(expires).toISOString()}. Ask for a new one`)
}

/**
 * The error for a join that was confirmed and then heard nothing. It is the one failure after which this device may be
 * a member all the same, and no protocol can rule it out.
 */
export function unsettled({ name }: Invite, cause: unknown): PlaitError {
  const message = `The connection failed just as the invite to ${describe(name)} was being granted, so it may have been`
  return new PlaitError('TIMEOUT', `${message}. Join again with the same invite, which goes on working here`, { cause })
}

/** A relay whose clock is behind must not bring an expired invite back. */
const ownNow = (runtime: Runtime): number => runtime.ownNow?.() ?? runtime.now()

const keyOf = ({ id, joiner, nonce }: JoinRequest): Binary => id.concat(joiner, nonce)

/** What the log says of an invite, if it was used. The same device may ask again, since an answer can be lost. */
function previousUse(permissions: Permissions, { id, joiner, role }: Omit<JoinRequest, 'nonce'>): Answer | undefined {
  const uses = permissions.permissionChanges.filter(({ accessOp }) => accessOp.op === 'grant' && accessOp.invite === id)
  if (uses.length === 0) return undefined
  const isOwn = (use: PermissionChange): boolean =>
    use.accessOp.op === 'grant' && use.accessOp.subject === joiner && permissions.inForce(use)
  const grant = permissions.holds(joiner, role) ? uses.find(isOwn)?.hash : undefined
  return { outcome: grant ? 'granted' : 'used', grant }
}

/** Both ends of the invites to one store. */
export class Invitations {
  readonly #context: InvitationContext
  /**
   * The invites for which a join request is being answered. Further requests are dropped, since senders repeat them.
   */
  readonly #answering = new Set<Binary>()
  readonly #redeeming = new Set<{ invite: Invite; hear(reply: JoinReply): void; requestJoin(): void }>()
  /** For each confirmation that this device has asked for, when it asked, by both of its clocks. */
  readonly #confirmations = new Map<Binary, { now: number; elapsed: number }>()

  constructor(context: InvitationContext) {
    this.#context = context
  }

  create(role: GrantableRole, lifeMs: number, urls: readonly string[]): string {
    const { log, runtime, identity, membership } = this.#context
    membership.checkTakesGrants()
    membership.signerFor(managerOf(role))
    const { id, name, salt } = log.manifest
    if (role === 'read' && !salt) {
      throw new PlaitError('INVALID_ARGUMENT', 'A public store has no readers to invite: share its address instead')
    }
    const claims = {
      id: newInviteId(runtime, log.permissions),
      inviter: identity.signer.publicKey,
      role,
      expires: clampTime(Math.ceil(ownNow(runtime) + lifeMs)),
    }
    return encodeInvite({
      ...claims,
      log: id,
      name,
      secret: this.#secretOf(claims),
      urls: urls.slice(0, MOST_URLS),
    })
  }

  /** What this device's log says of an invite that it holds. */
  previousUseOf(invite: Invite): Answer | undefined {
    const { log, identity } = this.#context
    return previousUse(log.permissions, { ...invite, joiner: identity.signer.publicKey })
  }

  /**
   * Asks the inviter until it answers, and resolves to the hash of the grant. Calls `heard` when the inviter shows itself.
   * Once this device has confirmed, a grant may be on its way, so the wait goes on past the deadline until that is settled.
   */
  async redeem(invite: Invite, options: WaitOptions, heard: () => void): Promise<Hash> {
    const { runtime, replication } = this.#context
    let confirmedAt = -Infinity
    const confirm = ({ nonce }: JoinRequest): void => {
      heard()
      // Confirm only after catching up with a peer. Little is then left to fetch after the grant, so the join is
      // unlikely to time out when this device is a member already.
      if (replication.status !== 'offline' && !replication.replicator?.some(({ caughtUp }) => caughtUp)) return
      confirmedAt = runtime.elapsed()
      this.#requestJoin(invite, nonce)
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
    for (const { requestJoin } of this.#redeeming) requestJoin()
  }

  signalled(bytes: Uint8Array): void {
    const { log, identity } = this.#context
    const self = identity.signer.publicKey
    for (const { invite, hear } of this.#redeeming) {
      const reply = decodeSignal(log.manifest.id, bytes, ({ id }) => (id === invite.id ? invite.secret : undefined))
      if (reply && 'outcome' in reply && reply.joinRequest.joiner === self) hear(reply)
    }
    const joinRequest = decodeSignal(log.manifest.id, bytes, (claims) =>
      claims.inviter === self ? this.#secretOf(claims) : undefined,
    )
    if (!joinRequest || 'outcome' in joinRequest) return
    if (this.#isConfirmed(joinRequest) || !this.#answering.has(joinRequest.id)) void this.#answer(joinRequest)
  }

  #secretOf(claims: InviteClaims): Uint8Array {
    return this.#context.identity.derive('invite', contextOf(this.#context.log.manifest.id, claims))
  }

  #newNonce(start: Binary): Binary {
    return start.concat(toBinary(this.#context.runtime.randomBytes(JOIN_NONCE_BYTES - start.length)))
  }

  #requestJoin(invite: Invite, nonce: Binary): void {
    const { log, identity, replication } = this.#context
    const joinRequest = { ...invite, joiner: identity.signer.publicKey, nonce }
    replication.signal(encodeJoinRequest(log.manifest.id, invite.secret, joinRequest))
  }

  #awaitAnswer(invite: Invite, options: WaitOptions, confirm: (joinRequest: JoinRequest) => void): Promise<Hash> {
    const { runtime, replication } = this.#context
    return replication.until<Hash>(options, 'for the inviting device to answer in', (resolve, reject) => {
      let cancelTimer: () => void = ignore
      const settle = ({ outcome, grant }: Answer): void => (grant ? resolve(grant) : reject(refusalOf(outcome, invite)))
      const hear = (reply: JoinReply): void =>
        reply.outcome === 'confirm' ? confirm(reply.joinRequest) : settle(reply)
      const requestJoin = (): void => {
        const known = this.previousUseOf(invite)
        if (known) settle(known)
        this.#requestJoin(invite, this.#newNonce(ASKS))
        cancelTimer()
        cancelTimer = runtime.setTimer(SYNC.inviteRepeatMs, requestJoin)
      }
      const attempt = { invite, hear, requestJoin }
      this.#redeeming.add(attempt)
      requestJoin()
      return () => {
        this.#redeeming.delete(attempt)
        cancelTimer()
      }
    })
  }

  async #answer(joinRequest: JoinRequest): Promise<void> {
    const { log, runtime, membership, replication, report } = this.#context
    const send = (answer: Answer, { nonce } = joinRequest): void =>
      replication.signal(
        encodeJoinReply(log.manifest.id, this.#secretOf(joinRequest), {
          joinRequest: { ...joinRequest, nonce },
          ...answer,
        }),
      )
    this.#answering.add(joinRequest.id)
    try {
      const isExpired = ownNow(runtime) >= joinRequest.expires
      // A device that was restored from a backup may have yet to learn that it has answered this invite before.
      if (!isExpired && !previousUse(log.permissions, joinRequest) && !this.#isConfirmed(joinRequest)) {
        await caughtUp(replication, { timeout: Infinity })
      }
      const answer = await membership.writeAccess((batch) => this.#decide(batch, joinRequest, isExpired))
      this.#answering.delete(joinRequest.id)
      send(answer, answer.outcome === 'confirm' ? this.#toConfirm(joinRequest) : joinRequest)
    } catch (error) {
      this.#answering.delete(joinRequest.id)
      if (hasCode(error, 'ACCESS_DENIED') || hasCode(error, 'INVALID_ARGUMENT'))
        send({ outcome: 'denied', grant: undefined })
      else if (!hasCode(error, 'CLOSED')) report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot answer an invite'))
    }
  }

  #toConfirm(asked: JoinRequest): JoinRequest {
    const { runtime } = this.#context
    const joinRequest = { ...asked, nonce: this.#newNonce(CONFIRMS) }
    const when = { now: ownNow(runtime), elapsed: runtime.elapsed() }
    setBounded(this.#confirmations, keyOf(joinRequest), when, SYNC.confirmationsRemembered)
    return joinRequest
  }

  /**
   * Whether this is a confirmation that has come in time. The wall clock may have been set, and the elapsed time may
   * stand still during sleep, so it must be in time by both.
   */
  #isConfirmed(joinRequest: JoinRequest): boolean {
    const { runtime } = this.#context
    const when = this.#confirmations.get(keyOf(joinRequest))
    if (!when) return false
    return Math.max(ownNow(runtime) - when.now, runtime.elapsed() - when.elapsed) < SYNC.confirmWithinMs
  }

  /**
   * Answers a join request, and writes the grant if it is due. The grant names its invite, so one commit both grants
   * and uses the invite up.
   */
  #decide(batch: Batch, joinRequest: JoinRequest, isExpired: boolean): Answer {
    const { membership } = this.#context
    const known = previousUse(batch.permissions, joinRequest)
    if (known) return known
    if (isExpired) return { outcome: 'expired', grant: undefined }
    if (isRemovedSince(batch.permissions, joinRequest)) return { outcome: 'denied', grant: undefined }
    const canConfirm = joinRequest.nonce.startsWith(ASKS) || joinRequest.nonce.startsWith(CONFIRMS)
    if (canConfirm && !this.#isConfirmed(joinRequest)) {
      membership.managing(batch.permissions, 'grant', joinRequest.role, joinRequest.joiner)
      return { outcome: 'confirm', grant: undefined }
    }
    const grant = membership.writeGrant(batch, {
      op: 'grant',
      role: joinRequest.role,
      subject: joinRequest.joiner,
      invite: joinRequest.id,
    })
    return { outcome: 'granted', grant }
  }
}
