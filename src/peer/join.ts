import { decodeInvite, type Invite } from '../access/invites/decode-invite.js'
import { checkWaitOptions, type WaitOptions } from '../base/async/waiting.js'
import { describe, hasCode, PlaitError } from '../base/errors.js'
import type { Runtime } from '../base/runtime.js'
import { SYNC } from '../base/sync-limits.js'
import { refusalOf, unsettled } from '../stores/members/invitations.js'
import type { Replica } from '../stores/replica.js'
import type { Store } from '../stores/store.js'
import type { Network } from '../transport/network.js'
import { dialFor } from '../transport/scoped-dial.js'
import { parseTarget, type Target } from '../transport/target.js'
import { addressIn, type OpenGuard } from './open-guard.js'

function targetsOf({ urls }: Invite): Target[] {
  try {
    return urls.map((url) => parseTarget(url))
  } catch {
    throw new PlaitError('INVALID_INVITE', 'This invite names a peer that is not a ws:// or wss:// URL')
  }
}

export interface JoinContext {
  runtime: Runtime
  network: Network
  open(address: string, timeout: number, guard: OpenGuard): Promise<Store>
}

export async function join(
  text: unknown,
  options: WaitOptions,
  { runtime, network, open }: JoinContext,
): Promise<Store> {
  const invite = decodeInvite(text)
  const waiting = checkWaitOptions(options)
  const started = runtime.elapsed()
  // This device's clock may be wrong, so the inviter is asked even then.
  const timeout = runtime.now() < invite.expires ? waiting.timeout : Math.min(waiting.timeout, SYNC.expiredInviteWaitMs)
  const takeBack = targetsOf(invite).map((target) => dialFor(network, target, invite.log))
  let answered = false
  const after = async (replica: Replica): Promise<void> => {
    const { replication, membership } = replica
    const invitations = await replica.invitations()
    if (invitations.previousUseOf(invite)?.grant) return
    if (!membership.holder('owner') && !membership.isMine(invite.inviter)) {
      const left = Math.max(0, Math.min(timeout, Math.ceil(started + timeout - runtime.elapsed())))
      const grant = await invitations.redeem(invite, { ...waiting, timeout: left }, () => {
        answered = true
      })
      answered = true
      await replication
        .holding([grant], { timeout: Math.max(waiting.timeout, SYNC.grantAwaitedMs) })
        .catch((error: unknown) => Promise.reject(hasCode(error, 'TIMEOUT') ? unsettled(invite, error) : error))
      // This device is a member now, so the join has not failed, even if the rest is slow to come.
      await replica.synced(waiting).catch((error: unknown) => (replica.isClosed ? Promise.reject(error) : undefined))
    } else {
      answered = true
      await replica.synced(waiting)
    }
    if (!membership.holder(invite.role)) throw refusalOf('denied', invite)
  }
  try {
    return await open(addressIn(invite), timeout, { after })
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
