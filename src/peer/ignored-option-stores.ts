// Earlier releases ignored a store's `identity` option and the unsupported ones. Programs have made stores that way,
// and must still reach them. So if the store that results from ignoring the option exists, here or on a peer, it opens
// with a warning. Otherwise `identity` is honoured, and an unsupported option is refused. Only calls with such options
// load this file.

import { describe } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import { refuseUnsupported, warnUnsupported } from '../base/options/unsupported.js'
import { warnOnce } from '../base/options/warnings.js'
import { keyToId } from '../crypto/backend.js'
import type { Identity } from '../crypto/identity/identity.js'
import type { Manifest } from '../log/format/manifest.js'
import type { Replica } from '../stores/replica.js'
import type { OpenOptions } from './options.js'
import type { PeerContext } from './setup.js'

/** Where to look for a store. */
type Search = PeerContext & { isOnDevice(manifest: Manifest): Promise<unknown> }

/** The first of these stores that is on this device, or else the first that a peer turns out to have. */
async function firstExisting(
  manifests: readonly Manifest[],
  options: OpenOptions,
  search: Search,
): Promise<Manifest | undefined> {
  const { networkHandle, runtime, waits, isOnline } = search
  for (const manifest of manifests) if (await search.isOnDevice(manifest)) return manifest
  if (!networkHandle || options.replicate === false || options.localOnly) return undefined
  const explain = (): string => `for peers to say whether they have ${describe(manifests[0].name)}`
  return waits.until<Manifest | undefined>(options, explain, (resolve) => {
    const cancels = manifests.map((manifest) => networkHandle.syncManager.want(manifest.id, () => resolve(manifest)))
    // A peer that lacks a store does not answer. Half of the call's time is left for it to succeed in.
    const waitMs = Math.min(LOCAL.earlierStoreWaitMs, (options.timeout ?? Infinity) / 2)
    const giveUp = (): unknown => cancels.push(runtime.setTimer(isOnline() ? waitMs : 0, () => resolve(undefined)))
    cancels.push(networkHandle.whenTried(giveUp))
    return () => {
      for (const cancel of cancels) cancel()
    }
  })
}

function warnOfExisting(unsupported: readonly string[], { name, salt }: Manifest): void {
  const secrecy = salt ? '' : '. It is public and not encrypted'
  warnUnsupported(unsupported, `${describe(name)} exists already, and opens without it${secrecy}`)
}

function signedByPeer({ name }: Manifest): string {
  return `${describe(name)} exists already as a store of the peer's identity, which signs its writes`
}

/** Chooses between the store that a name and its options ask for, and the `earlier` one of the peer's own identity. */
export async function chooseStore(
  { asked, earlier }: { asked: Manifest; earlier: Manifest },
  unsupported: readonly string[],
  options: OpenOptions,
  search: Search,
): Promise<Manifest> {
  const isSame = asked.cid === earlier.cid
  if (isSame && unsupported.length === 0) return asked
  const name = describe(asked.name)
  const existing = await firstExisting(isSame ? [asked] : [asked, earlier], options, search)
  if (existing) warnOfExisting(unsupported, existing)
  else refuseUnsupported(`The new store ${name}`, unsupported)
  if (existing !== earlier || isSame) return asked
  warnUnsupported(['identity'], signedByPeer(earlier))
  return earlier
}

/** A store that is opened by its address exists, so no option can make it another. */
export function warnOfAddressOptions(manifest: Manifest, unsupported: readonly string[], options: OpenOptions): void {
  const { access } = manifest
  const { accessController, write, meta } = options
  const members: unknown[] = [...access.owner, ...access.admin, ...access.write].map(keyToId)
  const namesOthers = (...lists: unknown[]): boolean =>
    !access.anyone && lists.flat().some((id) => id && !members.includes(id))
  const unmet = {
    write: namesOthers(write),
    accessController: namesOthers(accessController?.owner, accessController?.admin, accessController?.write),
    meta: meta !== undefined && !manifest.meta,
  }
  warnOfExisting(unsupported, manifest)
  warnUnsupported(
    Object.entries(unmet).flatMap(([name, isUnmet]) => (isUnmet ? [name] : [])),
    'An address fixes the first members and the `meta` of its store',
  )
}

/**
 * A store that was made or joined while `identity` was ignored has the peer's identity as its member, and must stay
 * readable. So if only the peer is a member, the store is read with the peer's keys. The peer also signs writes, but
 * only if this same call was evidently writing as the peer before: the store is opened by name, and has entries.
 */
export function readAsPeer({ log, membership }: Replica, asked: Identity, peer: Identity, isByName: boolean): void {
  const isMember = ({ signer }: Identity): boolean => log.permissions.names(signer.publicKey)
  if (isMember(asked) || membership.holder('write') || !isMember(peer)) return
  if (isByName && log.state.end > 0) {
    membership.add(peer)
    warnUnsupported(['identity'], signedByPeer(log.manifest))
    return
  }
  membership.keyring?.add(peer)
  const message = `The \`identity\` is no member of ${describe(log.manifest.name)}, so it cannot write`
  warnOnce('?identity', `${message}. The peer's identity is one, and reads for it`)
}
