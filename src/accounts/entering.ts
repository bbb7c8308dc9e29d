// The ways in which a device comes to have an account.
import { rosterOf } from '../access/roster/roster.js'
import { ignore } from '../base/async/waiting.js'
import { PlaitError } from '../base/errors.js'
import type { Hash } from '../codec/cid.js'
import { Identity, loadPhrases } from '../crypto/identity/identity.js'
import { loadKnownManifest } from '../log/format/manifest.js'
import { listLogs } from '../storage/storage.js'
import { dialFor } from '../transport/scoped-dial.js'
import { parseTarget } from '../transport/target.js'
import type { Link } from './links.js'
import { type Deadline, unlessForLater } from './local/deadline.js'
import type { Device } from './local/device.js'
import { type LocalAccount, sealLink } from './local/local-account.js'
import type { PeerAccount } from './local/peer-account.js'
import { redeem } from './local/redeem.js'
import type { AccountLog } from './logs/account-log.js'
import { ACCOUNT_TYPE, accountManifest } from './logs/manifests.js'
import { copy } from './roster/copying.js'
import { deviceIssuer, type Issuer, signed } from './roster/issuing.js'

/** The account that this device is in, or else one that it was removed from. */
export async function findAccount(peer: PeerAccount): Promise<LocalAccount | undefined> {
  if (peer.current) return peer.current
  const { device } = peer
  const storage = device.stores.context.storages.main
  let found: AccountLog | undefined
  for (const cid of await listLogs(storage)) {
    const manifest = await loadKnownManifest(storage, cid)
    if (manifest?.type !== ACCOUNT_TYPE || !manifest.scope) continue
    const records = await device.openLog<AccountLog>(manifest)
    const { log } = records.replica
    const isKnown = rosterOf(log).index.credentialsOf(device.signer.publicKey).length > 0
    // A damaged log may have lost the certificate, and stays open so that a peer can refill it.
    const isBetter = found ? deviceIssuer(log, device.signer) : isKnown || log.damage
    await (isBetter ? found : records)?.close()
    if (isBetter) found = records
  }
  return found && peer.start(found)
}

async function checkHasNoOther(peer: PeerAccount, log?: Hash): Promise<void> {
  const account = await findAccount(peer)
  if (!account?.issuer || account.log.manifest.id === log) return
  throw new PlaitError('ALREADY_EXISTS', 'This device already belongs to an account')
}

async function certifyDevice(
  device: Device,
  records: AccountLog,
  issuer: Issuer,
  name: string | undefined,
): Promise<void> {
  const { signer, runtime, identity } = device
  await copy(issuer.log, [await signed(runtime, issuer, { kind: 'device', subject: signer.publicKey }, signer)])
  await records.shareKeys()
  await records.record('DEVICE', null, { name: name ?? `Device ${identity.id.slice(0, 6)}` })
}

export async function createAccount(
  peer: PeerAccount,
  name: string,
  deviceName: string | undefined,
): Promise<[LocalAccount, string]> {
  await checkHasNoOther(peer)
  const { device } = peer
  const phrase = (await loadPhrases()).createPhrase(device.runtime)
  const owner = await Identity.fromPhrase(phrase)
  const records = await device.openLog<AccountLog>(accountManifest(owner))
  const create = async (): Promise<void> => {
    await certifyDevice(
      device,
      records,
      { log: records.replica.log, signer: owner.signer, credential: undefined },
      deviceName,
    )
    await records.record('NAME', null, { name })
  }
  try {
    await records.replica.entering(create())
    return [await peer.start(records), phrase]
  } catch (error) {
    // Nobody has seen the phrase, so the account must not be found at the next start.
    await records.drop().catch(ignore)
    throw error
  }
}

export async function joinAccount(
  peer: PeerAccount,
  link: Link,
  name: string | undefined,
  deadline: Deadline,
): Promise<LocalAccount> {
  await checkHasNoOther(peer, link.log)
  const { device } = peer
  const scope = {
    has: (log: Hash) => log === link.log || (peer.current?.log.manifest.id === link.log && peer.current.has(log)),
  }
  const records = await redeem<AccountLog>(device, {
    link,
    deadline,
    claimant: device.signer.publicKey,
    dial: (url) => dialFor(device.peer.network, parseTarget(url), link.log, scope),
    isNeedless: ({ replica }) => deviceIssuer(replica.log, device.signer) !== undefined,
    async use(log, issuer) {
      await certifyDevice(device, log, issuer, name)
      await log.record('LINKED', null, { relays: link.relays, sealed: sealLink(device, issuer.log, link.seed) })
    },
  })
  return fetchWorkspaces(await peer.start(records), deadline)
}

export async function recoverAccount(
  peer: PeerAccount,
  owner: Identity,
  name: string | undefined,
  deadline: Deadline,
): Promise<LocalAccount> {
  const { device } = peer
  const manifest = accountManifest(owner)
  await checkHasNoOther(peer, manifest.id)
  const wasHeld = await device.stores.find(manifest.cid, {})
  const records = await device.openLog<AccountLog>(manifest, [owner])
  const { replica } = records
  const recover = async (): Promise<void> => {
    if (device.mayConnect || !wasHeld) await replica.synced(deadline())
    await replica.readable()
    if (replica.log.state.end === 0)
      throw new PlaitError(
        'NOT_FOUND',
        "No account with this recovery phrase was found. Check the words, and that this is the account's relay",
      )
    if (!deviceIssuer(replica.log, device.signer))
      await certifyDevice(device, records, { log: replica.log, signer: owner.signer, credential: undefined }, name)
  }
  await replica.entering(recover()).catch(async (error: unknown) => {
    if (!wasHeld) await records.drop().catch(ignore)
    throw error
  })
  return fetchWorkspaces(await peer.start(records, owner), deadline)
}

/** Gets the keys of the workspaces that are in reach, and lets the relays know of this device. */
async function fetchWorkspaces(account: LocalAccount, deadline: Deadline): Promise<LocalAccount> {
  await account.catchUp(deadline).catch(unlessForLater)
  for (const { records } of account.current) await records.shareKeys()
  await account.catchUp(deadline).catch(unlessForLater)
  return account
}
