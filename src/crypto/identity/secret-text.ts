// An identity's secret as one line of text, plain or under a passphrase. Both forms hold the public key, which shows
// whether the seed is still the one that was exported.

import { tooNew } from '../../base/errors.js'
import { onDemand } from '../../base/on-demand.js'
import { fromHex, toHex } from '../../codec/bytes.js'
import type { Secret } from './passphrase-lock.js'

const PLAIN = /^plaitdb-secret-1:([0-9a-f]{64}):([0-9a-f]{64})$/

const loadLock = onDemand('passphrases', () => import('./passphrase-lock.js'))

export function isLocked(text: string): boolean {
  return text.trim().startsWith('plaitdb-locked-1:')
}

/** The identity's id, with which both forms end. */
export const idIn = (text: string): string => text.trim().slice(-64)

export async function writeSecret(secret: Secret, passphrase: string | undefined): Promise<string> {
  if (passphrase === undefined) return `plaitdb-secret-1:${toHex(secret.seed)}:${secret.id}`
  return (await loadLock()).lock(secret, passphrase)
}

/** Gives nothing for text in neither form. */
export async function readSecret(text: string, passphrase: string | undefined): Promise<Secret | undefined> {
  if (/^\s*plaitdb-\w+-(?!1:)\d+:/.test(text)) throw tooNew('This identity')
  if (isLocked(text)) return (await loadLock()).unlock(text.trim(), passphrase)
  const plain = PLAIN.exec(text.trim())
  return plain ? { seed: fromHex(plain[1]), id: plain[2] } : undefined
}
