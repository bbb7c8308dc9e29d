import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { connect } from 'node:tls'
import { directory } from '../world.js'

/** A self-signed pair, which is also in `folder` as cert.pem and key.pem. */
export function certificate(name, type = ['ed25519']) {
  const folder = directory()
  const [cert, key] = ['cert.pem', 'key.pem'].map((file) => join(folder, file))
  const args = ['req', '-x509', '-newkey', ...type, '-nodes', '-out', cert, '-keyout', key, '-subj', `/CN=${name}`]
  execFileSync('openssl', args, { stdio: 'ignore' })
  return { folder, pair: { cert: readFileSync(cert), key: readFileSync(key) } }
}

/** The name in the certificate that a new connection gets. */
export async function servedName(url) {
  const socket = connect({ host: '127.0.0.1', port: new URL(url).port, rejectUnauthorized: false })
  await once(socket, 'secureConnect')
  const name = socket.getPeerCertificate().subject.CN
  socket.destroy()
  return name
}

/** Rejects unless the relay still answers on this WebSocket. */
export function pinged(socket) {
  socket.ping()
  return once(socket, 'pong', { signal: AbortSignal.timeout(10_000) })
}
