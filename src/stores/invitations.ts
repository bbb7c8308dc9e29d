import { INVITE_ID_BYTES } from '../access/acts.js'
import { type Invite, MOST_ROUTES, type Terms } from '../access/invite.js'
import type { Permissions, Ruling } from '../access/permissions.js'
import {
  contextOf,
  decodeSignal,
  encodeInvite,
  encodePlea,
  encodeReply,
  PLEA_NONCE_BYTES,
  type Plea,
  type Reply,
} from '../access/pleas.js'
import { type GrantableRole, managerOf } from '../access/roles.js'
import { describe, hasCode, PlaitError, toPlaitError } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'
import type { Runtime } from '../base/runtime.js'
import { SYNC } from '../base/sync-limits.js'
import { ignore, type WaitOptions } from '../base/waiting.js'
import { type Binary, toBinary } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import type { Identity } from '../crypto/identity.js'
import type { Log } from '../log/log.js'
import type { Pen } from '../log/pen.js'
import { caughtUp } from './catching-up.js'
import { ACT_WEIGHT, type Commit, type Membership } from './membership.js'
import type { Replication } from './replication.js'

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
  if (outcome !== 'expired')
    return new PlaitError('ACCESS_DENIED', `${invite} is by a device that may no longer grant it`)
  return new PlaitError('INVITE_EXPIRED', `${invite} expired at ${new Date(expires).toISOString()}. Ask for a new one`)
}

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
  /** The invites whose grant is being written. */
  readonly #answering = new Set<Binary>()
  readonly #redeeming = new Set<{ invite: Invite; hear(answer: Answer): void; plead(): void }>()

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
      id: toBinary(runtime.randomBytes(INVITE_ID_BYTES)),
      inviter: identity.signer.publicKey,
      role,
      expires: Math.max(0, Math.min(Math.ceil(runtime.now() + lifeMs), FORMAT.clock)),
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

  /** Asks the inviter until it answers, and resolves to the hash of the grant. */
  redeem(invite: Invite, options: WaitOptions): Promise<Hash> {
    const { log, runtime, identity, replication } = this.#context
    return replication.until<Hash>(options, 'for the inviting device to answer in', (resolve, reject) => {
      let cancelTimer: () => void = ignore
      const hear = ({ outcome, grant }: Answer): void => (grant ? resolve(grant) : reject(refusalOf(outcome, invite)))
      const plead = (): void => {
        const known = this.recall(invite)
        if (known) hear(known)
        const nonce = toBinary(runtime.randomBytes(PLEA_NONCE_BYTES))
        replication.signal(
          encodePlea(log.manifest.id, invite.secret, { ...invite, joiner: identity.signer.publicKey, nonce }),
        )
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
    if (plea && !('outcome' in plea) && !this.#answering.has(plea.id)) void this.#answer(plea)
  }

  #secretOf(terms: Terms): Uint8Array {
    return this.#context.identity.derive('invite', contextOf(this.#context.log.manifest.id, terms))
  }

  async #answer(plea: Plea): Promise<void> {
    const { log, runtime, commit, replication, report } = this.#context
    const send = (answer: Answer): void =>
      replication.signal(encodeReply(log.manifest.id, this.#secretOf(plea), { plea, ...answer }))
    this.#answering.add(plea.id)
    try {
      const isExpired = runtime.now() >= plea.expires
      // A device that was restored from a backup may have yet to learn that it has answered this invite before.
      if (!isExpired && !precedent(log.permissions, plea)) await caughtUp(replication, { timeout: Infinity })
      send(await commit({ weight: ACT_WEIGHT, compose: (pen) => this.#decide(pen, plea, isExpired) }))
    } catch (error) {
      if (hasCode(error, 'ACCESS_DENIED') || hasCode(error, 'INVALID_ARGUMENT'))
        send({ outcome: 'denied', grant: undefined })
      else if (!hasCode(error, 'CLOSED')) report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot answer an invite'))
    }
    this.#answering.delete(plea.id)
  }

  /** The grant names its invite, so using one up and granting are one commit. */
  #decide(pen: Pen, plea: Plea, isExpired: boolean): Answer {
    const { membership } = this.#context
    const known = precedent(pen.permissions, plea)
    if (known) return known
    if (isExpired) return { outcome: 'expired', grant: undefined }
    const grant = membership.writeGrant(pen, { op: 'grant', role: plea.role, subject: plea.joiner, invite: plea.id })
    return { outcome: 'granted', grant }
  }
}
