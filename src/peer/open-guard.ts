// The two ways into a store besides being a member already: a password, and an invite.
import type { Invite } from '../access/invites/decode-invite.js'
import type { GrantableRole } from '../access/roles.js'
import type { WaitOptions } from '../base/async/waiting.js'
import { hashToCid } from '../codec/cid.js'
import { addressOf } from '../log/format/address.js'
import type { Attempt } from '../stores/encryption/passwords.js'
import type { Replica } from '../stores/replica.js'

/** A check that an open must pass. If it fails, the store is closed again, unless another call has opened it too. */
export interface OpenGuard {
  /** Runs before the store is created or its view is built. */
  before?(replica: Replica): Promise<void>
  /** Runs once the store replicates. */
  after(replica: Replica): Promise<void>
}

/** `mayChoose` lets the password become that of a store which has no entries yet. */
export function byPassword(password: string, mayChoose: boolean, options: WaitOptions): OpenGuard {
  let attempt: Attempt
  return {
    async before(replica) {
      attempt = await replica.passwords.attempt(password, mayChoose)
    },
    async after(replica) {
      await attempt(replica.replication, options)
      await replica.readable()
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

export function addressIn({ log, name }: Invite): string {
  return addressOf({ cid: hashToCid(log), name })
}
