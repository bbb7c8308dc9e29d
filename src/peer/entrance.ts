// The two ways into a store besides being a member already: a password, and an invite.
import type { Subject } from '../access/acts.js'
import { decodeInvite, type Invite } from '../access/invite.js'
import type { GrantableRole } from '../access/roles.js'
import { describe, hasCode, PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import type { Runtime } from '../base/runtime.js'
import { checkWaitOptions, type WaitOptions } from '../base/waiting.js'
import { hashToCid } from '../codec/cid.js'
import { Address } from '../log/address.js'
import { refusalOf } from '../stores/invitations.js'
import type { Replica } from '../stores/replica.js'
import type { Store } from '../stores/store.js'
import type { Network } from '../transport/network.js'
import { parseTarget, type Target } from '../transport/target.js'

/** What an open must get through. If it fails, a store that no other call has opened is closed again. */
export interface Entrance {
  /** Runs before the store is created or its view is built. */
  before?(replica: Replica): Promise<void>
  /** Runs once the store replicates. */
  after(replica: Replica): Promise<void>
}

/** `mayChoose` lets the password become that of a store which has no entries yet. */
export function byPassword(password: string, mayChoose: boolean, options: WaitOptions): Entrance {
  const tried = new Set<Subject>()
  let unlocked = false
  return {
    async before({ log, membership }) {
      if (mayChoose && log.state.end === 0) membership.signerFor('admin')
      unlocked = await membership.unlock(password, tried)
    },
    async after(replica) {
      const { log, membership, replication } = replica
      if (!unlocked) {
        // The password is checked against a grant in the log, which may still be on its way.
        if (!mayChoose) await replication.nonEmpty(options)
        await replication.caughtUp(options)
        if (mayChoose && log.state.end === 0) {
          if (await membership.choosePassword(password)) return
          await replication.caughtUp(options)
        }
        unlocked = await membership.unlock(password, tried)
      }
      if (unlocked) return replica.readable()
      const message = `The password does not open ${describe(log.manifest.name)}`
      throw new PlaitError(
        'WRONG_PASSWORD',
        `${message}. It is wrong or was replaced, or this device has yet to sync it`,
      )
    },
  }
}

/** What an invite says. Only its inviter can tell whether it is still good. */
export interface InviteInfo {
  address: string
  role: GrantableRole
  /** The id of the device that must be online to answer it. */
  inviter: string
  expires: Date
  /** The URLs that `join` connects to, with their tokens. */
  peers: string[]
}

export function addressOf({ log, name }: Invite): string {
  return new Address(hashToCid(log), name).toString()
}

function targetsOf({ routes }: Invite): Target[] {
  try {
    return routes.map((route) => parseTarget(route))
  } catch {
    throw new PlaitError('INVALID_INVITE', 'This invite names a peer that is not a ws:// or wss:// URL')
  }
}

export interface JoinContext {
  runtime: Runtime
  network: Network
  open(address: string, timeout: number, entrance: Entrance): Promise<Store>
}

export async function join(
  text: unknown,
  options: WaitOptions,
  { runtime, network, open }: JoinContext,
): Promise<Store> {
  const invite = decodeInvite(text)
  const waiting = checkWaitOptions(options)
  const started = runtime.now()
  // This device's clock may be wrong, so the inviter is asked even then.
  const timeout = started < invite.expires ? waiting.timeout : Math.min(waiting.timeout, LOCAL.expiredInviteWaitMs)
  const takeBack = targetsOf(invite).map((target) => network.dialFor(invite.log, target))
  let answered = false
  const after = async (replica: Replica): Promise<void> => {
    const { invitations, replication, membership } = replica
    if (invitations.recall(invite)?.grant) return
    if (!membership.holder('owner') && !membership.isMine(invite.inviter)) {
      const left = Math.max(0, Math.min(timeout, started + timeout - runtime.now()))
      const grant = await invitations.redeem(invite, { ...waiting, timeout: left })
      answered = true
      await replication.holding([grant], waiting)
    }
    answered = true
    await replica.synced(waiting)
    if (!membership.holder(invite.role)) throw refusalOf('denied', invite)
  }
  try {
    return await open(addressOf(invite), timeout, { after })
  } catch (error) {
    const isSilence = hasCode(error, 'TIMEOUT') && !answered
    const why = network.status === 'online' ? 'It must be online, with the store open' : network.explain()
    await Promise.all(takeBack.map((undo) => undo()))
    if (!isSilence) throw error
    if (runtime.now() >= invite.expires) throw refusalOf('expired', invite)
    const message = `The device that made the invite to ${describe(invite.name)} did not answer in ${timeout} ms`
    throw new PlaitError('INVITER_OFFLINE', `${message}. ${why}. The invite can be tried again`, { cause: error })
  }
}
