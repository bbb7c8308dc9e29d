// The problem: a link may be used once, but nobody who could refuse a second use need be online. Honest joiners must
// therefore settle it among themselves, through a relay that only stores what they write.
//
// 1. A joiner syncs the log, and stops if the link has a use, was closed, or has expired.
// 2. It writes a claim, and syncs again. Of two joiners at one relay, at least one then sees the other's claim.
// 3. One that sees a claim with a lower id withdraws its own. One that sees only higher ones waits until they are
//    withdrawn. Either stops if a use appears.
// 4. A claimant may have crashed, so after `ACCOUNTS.raceMs` without a use the joiner goes ahead.
//
// Joiners at different relays, or with modified clients, can still both get in. See `extraUses` for what happens then.
import { rosterOf } from '../../access/roster/roster.js'
import type { Credential } from '../../access/roster/tree.js'
import { ACCOUNTS } from '../../base/account-limits.js'
import { ignore } from '../../base/async/waiting.js'
import { hasCode, PlaitError } from '../../base/errors.js'
import { hashToCid } from '../../codec/cid.js'
import { keyToId, type PublicKey } from '../../crypto/backend.js'
import { Identity } from '../../crypto/identity/identity.js'
import type { Log } from '../../log/log.js'
import { Resolver } from '../../peer/resolver.js'
import type { Replica } from '../../stores/replica.js'
import type { Link } from '../links.js'
import { ACCOUNT_TYPE, WORKSPACE_TYPE } from '../logs/manifests.js'
import type { Claim, RecordLog } from '../logs/record-log.js'
import { type Guest, guestsOf, isOpen, usesOf } from '../roster/guests.js'
import type { Issuer } from '../roster/issuing.js'
import type { Deadline } from './deadline.js'
import type { Device } from './device.js'

type ClaimLog = RecordLog<{ CLAIM: Claim }>

export interface Redemption<L> {
  readonly link: Link
  /** The key of the account or the device that joins. */
  readonly claimant: PublicKey
  readonly deadline: Deadline
  /** Dials one of the link's relays, and returns a function that undoes that. */
  dial(url: string): () => Promise<void>
  /** Whether the claimant has all that the link offers, so that it need not be used up. Throws if it may not join. */
  isNeedless(records: L, guest: Guest): boolean
  /** Whether something else has come to use the log meanwhile, so that a failure must leave it and its connections. */
  isInUse?(): boolean
  /** Issues the claimant's certificate. */
  use(records: L, issuer: Issuer & { credential: Guest }): Promise<void>
}

const NOUNS = { device: 'link', workspace: 'invite' }

function refusal({ kind }: Link, code: 'INVITE_USED' | 'INVITE_EXPIRED' | 'INVITE_CANCELLED'): PlaitError {
  const what = {
    INVITE_USED: 'has already been used',
    INVITE_EXPIRED: 'has expired',
    INVITE_CANCELLED: 'was cancelled',
  }[code]
  return new PlaitError(code, `This ${NOUNS[kind]} ${what}. Ask for a new one`)
}

/** Resolves once `test` holds, which is tried whenever the log or its view has changed. */
function whenLog(replica: Replica, test: () => boolean, options: ReturnType<Deadline>): Promise<void> {
  return replica.replication.until<void>(options, 'for a change of', (resolve) => {
    const check = (): unknown => test() && resolve()
    check()
    replica.events.on('replicated', check)
    return () => replica.events.off('replicated', check)
  })
}

/** Waits for another joiner, who may have crashed. */
async function race(replica: Replica, isSettled: () => boolean, deadline: Deadline): Promise<void> {
  const { timeout, signal } = deadline()
  await whenLog(replica, isSettled, { signal, timeout: Math.min(timeout, ACCOUNTS.raceMs) }).catch((error: unknown) =>
    hasCode(error, 'TIMEOUT') && timeout > ACCOUNTS.raceMs ? undefined : Promise.reject(error),
  )
}

/** Opens the log that a link names, and makes the claimant a member of it. A failure leaves nothing on this device. */
export async function redeem<L extends ClaimLog>(device: Device, redemption: Redemption<L>): Promise<L> {
  const { link, deadline } = redemption
  const { stores, runtime } = device
  const cid = hashToCid(link.log)
  const [wasHeld, wasOpen] = [await stores.find(cid, {}), stores.replicaOf(cid)]
  if (!wasHeld && runtime.now() >= link.expires) throw refusal(link, 'INVITE_EXPIRED')
  if (!stores.context.networkHandle) throw new PlaitError('OFFLINE', 'This peer was created with `offline: true`')
  const undials = link.relays.map(redemption.dial)
  const guest = Identity.fromSeed(link.seed)
  let records: L | undefined
  try {
    const type = link.kind === 'device' ? ACCOUNT_TYPE : WORKSPACE_TYPE
    const guard = { before: async ({ membership }: Replica) => membership.add(guest), after: async () => {} }
    records = (await new Resolver(stores).open(`/plaitdb/${cid}`, { ...deadline(), type }, guard)) as L
    await records.replica.entering(claimAndUse(device, records, guest, redemption))
    return records
  } catch (error) {
    const isInUse = redemption.isInUse?.()
    if (!wasOpen && !isInUse) await (wasHeld ? records?.close() : records?.drop())?.catch(ignore)
    const { isOnline } = device
    if (!isInUse) await Promise.all(undials.map((undial) => undial()))
    if (!hasCode(error, 'TIMEOUT')) throw error
    const noun = NOUNS[link.kind]
    if (!isOnline)
      throw new PlaitError('TIMEOUT', `The relay that this ${noun} names cannot be reached. Try again later`, {
        cause: error,
      })
    const message = `This ${noun} has not reached the relay, or is no longer valid. The device that made it must be online once`
    throw new PlaitError('INVITER_OFFLINE', message, { cause: error })
  }
}

/** The claimant's own use of a link, if it has one. Throws if the link cannot be used. */
function ownUse(device: Device, log: Log, guest: Guest, { link, claimant }: Redemption<never>): Credential | undefined {
  const uses = usesOf(log, guest)
  const own = uses.find(({ statement }) => statement.subject === claimant)
  if (own && rosterOf(log).now.isLive(own)) return own
  if (uses.length > 0) throw refusal(link, 'INVITE_USED')
  if (device.runtime.now() >= guest.statement.expires) throw refusal(link, 'INVITE_EXPIRED')
  if (!isOpen(log, guest)) throw refusal(link, 'INVITE_CANCELLED')
  return undefined
}

async function claimAndUse<L extends ClaimLog>(
  device: Device,
  records: L,
  identity: Identity,
  redemption: Redemption<L>,
): Promise<void> {
  const { claimant, deadline, link } = redemption
  const { replica } = records
  const { log } = replica
  const { signer } = identity
  const isMine = ({ statement }: Guest): boolean => statement.subject === signer.publicKey
  await replica.synced(deadline())
  await whenLog(replica, () => rosterOf(log).index.credentialsOf(signer.publicKey).length > 0, deadline())
  await replica.synced(deadline())
  const guest = guestsOf(log).find(isMine)
  if (!guest) throw refusal(link, 'INVITE_CANCELLED')
  const isUsedByClaimant = (): boolean => ownUse(device, log, guest, redemption) !== undefined
  if (isUsedByClaimant() || redemption.isNeedless(records, guest)) return

  const unlessClosed = (error: unknown): unknown =>
    (hasCode(error, 'ACCESS_DENIED') && isUsedByClaimant()) || Promise.reject(error)
  const id = keyToId(claimant)
  const rivals = (): Claim[] =>
    records
      .records('CLAIM')
      .map(({ value }) => value)
      .filter((claim) => claim.link === signer.publicKey && claim.isActive && claim.claimant !== id)
  await records.claim(signer, claimant, true).catch(unlessClosed)
  await replica.synced(deadline())
  const isUsed = (): boolean => usesOf(log, guest).length > 0
  const isOutrun = (): boolean => rivals().some((rival) => rival.claimant < id)
  await race(replica, () => isUsed() || isOutrun() || rivals().length === 0, deadline)
  if (isOutrun() && !isUsedByClaimant()) {
    await records.claim(signer, claimant, false).catch(unlessClosed)
    await race(replica, isUsed, deadline)
  }
  if (isUsedByClaimant()) return
  await redemption.use(records, { log, signer, credential: guest })
  // The certificate may be on its way to the relay, so from here on only a refusal undoes the join.
  await replica.synced(deadline()).catch((error: unknown) => (replica.isClosed ? Promise.reject(error) : undefined))
  ownUse(device, log, guest, redemption)
}
