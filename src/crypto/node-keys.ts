import { createPrivateKey, createPublicKey, type KeyObject } from 'node:crypto'
import { PRIVATE_KEY_PREFIXES } from './backend.js'

type Curve = keyof typeof PRIVATE_KEY_PREFIXES

export function importPublic(crv: Curve, bytes: Buffer): KeyObject {
  return createPublicKey({ key: { kty: 'OKP', crv, x: bytes.toString('base64url') }, format: 'jwk' })
}

export function importPrivate(curve: Curve, secret: Uint8Array): { key: KeyObject; publicKey: Buffer } {
  const key = createPrivateKey({
    key: Buffer.concat([Buffer.from(PRIVATE_KEY_PREFIXES[curve], 'hex'), secret]),
    format: 'der',
    type: 'pkcs8',
  })
  return { key, publicKey: Buffer.from(key.export({ format: 'jwk' }).x as string, 'base64url') }
}
