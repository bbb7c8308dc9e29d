// Checks what callers of `Account` and `Workspace` give.
import { ACCOUNTS } from '../base/account-limits.js'
import { PlaitError } from '../base/errors.js'
import { checkDuration, invalidArgument } from '../base/options/arguments.js'
import { clampTime } from '../base/runtime.js'
import { hexToBinary } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import type { PublicKey } from '../crypto/backend.js'
import { Identity } from '../crypto/identity/identity.js'
import { checkLabel } from '../log/format/manifest.js'
import { parseTargets, urlWithToken } from '../transport/target.js'
import type { Device } from './local/device.js'
import type { LinkOptions, PhraseOptions } from './types.js'

export const WAITING = ['timeout', 'signal']

export function checkName(what: string, name: unknown): string {
  const text = checkLabel(what, name, ACCOUNTS.nameBytes)
  if (text.trim() === '') throw invalidArgument(what, 'more than spaces', name)
  return text
}

/** `wanted` says where such an id comes from. */
export function parseHex<Id extends PublicKey | Hash>(name: string, id: unknown, wanted: string): Id {
  if (typeof id === 'string' && /^[0-9a-f]{64}$/i.test(id)) return hexToBinary(id) as Id
  throw invalidArgument(name, wanted, id)
}

/** The identity of a phrase, which must be that of `owner`. `whose` completes "the recovery phrase of". */
export async function identityOf(
  phrase: NonNullable<PhraseOptions['phrase']>,
  owner: PublicKey,
  whose: string,
): Promise<Identity> {
  const identity = await Identity.fromPhrase(phrase)
  if (identity.signer.publicKey === owner) return identity
  throw new PlaitError('WRONG_PASSWORD', `This is not the recovery phrase of ${whose}`)
}

/** The expiry and the relays of a new link. */
export async function linkTerms(
  { runtime, peer, stores }: Device,
  log: Hash,
  { expiresIn, peers }: LinkOptions,
  lifeMs: number,
): Promise<{ expires: number; relays: string[] }> {
  const expires = clampTime(runtime.now() + checkDuration('expiresIn', expiresIn, lifeMs))
  if (peers !== undefined) return { expires, relays: await Promise.all(parseTargets(peers).map(urlWithToken)) }
  return { expires, relays: stores.context.networkHandle ? await peer.network.urlsFor(log) : [] }
}
