import type { Server } from 'node:http'
import { parseId } from '../access/access-list.js'
import { describe, PlaitError } from '../base/errors.js'
import { LOCAL, RELAY, RELAY_LIMITS } from '../base/limits.js'
import {
  checkCount,
  checkDuration,
  checkFlag,
  checkFunction,
  checkKnownOptions,
  checkMethods,
  checkText,
  checkTexts,
  invalidArgument,
} from '../base/options/arguments.js'
import { type Runtime, systemRuntime } from '../base/runtime.js'
import type { PublicKey } from '../crypto/backend.js'
import { Identity } from '../crypto/identity/identity.js'
import { needsFsync } from '../storage/storage.js'
import { checkListenOptions } from '../transport/incoming.js'
import { checkHeartbeat } from '../transport/network.js'
import { checkOrigins, isLoopback } from '../transport/request-auth.js'
import { parseTargets, type Target } from '../transport/target.js'
import { checkTrust, type Trust } from './http/client-addresses.js'
import { memoryBytesOf } from './memory/sizing.js'
import type { RelayLimits, RelayOptions, TokenHook } from './options.js'
import { type JwtVerifier, jwtVerifier } from './tenants/jwt.js'

/** In `owners`, the relay's own identity. */
export const SELF = 'relay'

/** A misspelt option that was ignored could leave a relay open. */
const NAMES =
  `directory postgres objectStore storage durability identity port host tls server path trustProxy token owners origins open
  jwt adminToken limits rateLimit middleware peers idleMs pruneAfterMs heartbeatMs onMigrationProgress runtime transport`.split(
    /\s+/,
  )

const EXCLUSIVE: (keyof RelayOptions)[][] = [
  ['postgres', 'directory'],
  ['postgres', 'storage'],
  ['server', 'port'],
  ['server', 'host'],
  ['server', 'tls'],
]

/** A relay's options, checked. */
export interface Settings extends Omit<RelayOptions, 'trustProxy' | 'peers' | 'durability' | 'jwt'> {
  runtime: Runtime
  port: number
  host: string
  path: string
  server: Server | undefined
  trust: Trust | undefined
  token: string[] | TokenHook | undefined
  jwt: JwtVerifier | undefined
  owners: (PublicKey | typeof SELF)[] | undefined
  limits: RelayLimits
  targets: Target[]
  fsync: boolean
  idleMs: number
  pruneAfterMs: number
  heartbeatMs: number
}

function checkLimits(given: RelayOptions['limits']): RelayLimits {
  const limits = checkKnownOptions('limits', given, Object.keys(RELAY_LIMITS))
  const checked: RelayLimits = { ...RELAY_LIMITS }
  for (const name of Object.keys(checked) as (keyof RelayLimits)[]) {
    checked[name] = checkCount(`limits.${name}`, limits[name], checked[name])
  }
  return { ...checked, memoryBytes: memoryBytesOf(limits) }
}

/** A value that is no text may still be a secret, so it is not shown. */
function checkTokens(name: string, tokens: unknown): string[] {
  try {
    return checkTexts(name, tokens)
  } catch {
    throw new PlaitError('INVALID_ARGUMENT', `${name} must be a non-empty string. Is a variable unset?`)
  }
}

function checkPath(path: unknown = '/'): string {
  if (typeof path === 'string' && /^\/[\w./~-]*$/.test(path)) return path.replace(/\/+$/, '')
  throw invalidArgument('path', 'a path such as /sync', path)
}

function checkTls(tls: RelayOptions['tls']): RelayOptions['tls'] {
  if (tls === undefined) return undefined
  const { cert, key } = checkKnownOptions('tls', tls, ['cert', 'key'])
  if (cert?.length && key?.length) return { cert, key }
  throw new PlaitError('INVALID_ARGUMENT', 'tls needs both a certificate and its key')
}

/** How others can reach the relay, if they can. */
function exposureOf({ server, host, trust }: Settings): string | undefined {
  if (trust) return 'behind a proxy'
  if (!server) return isLoopback(host) ? undefined : `on ${describe(host)}`
  const bound = server.address()
  return typeof bound === 'object' && isLoopback(bound?.address)
    ? undefined
    : 'on a server that is not bound to a loopback address'
}

/** `self` is the relay's own key, once that is known. */
export function checkExposure(settings: Settings, self?: PublicKey): void {
  const { token, jwt, owners, open } = settings
  const exposure = exposureOf(settings)
  if (!exposure || token || jwt || open || (owners && !owners.some((key) => key === SELF || key === self))) return
  const ways = owners ? `With '${SELF}' among the owners it needs` : 'Give it `owners` (--owner), or'
  const message = `Anyone who reaches a relay ${exposure} could fill its disk. ${ways} a \`token\` (--token)`
  throw new PlaitError('INVALID_ARGUMENT', `${message}. Or pass \`open\` (--open) if that is what you want`)
}

export function checkSettings(given: RelayOptions | undefined): Settings {
  const options = checkKnownOptions('options', given, NAMES)
  const { token, owners, adminToken, server, identity } = options
  for (const [one, other] of EXCLUSIVE.filter((names) => names.every((name) => options[name] !== undefined))) {
    throw new PlaitError('INVALID_ARGUMENT', `Give a relay \`${one}\` or \`${other}\`, not both`)
  }
  if (identity !== undefined && !(identity instanceof Identity))
    throw invalidArgument('identity', 'an Identity', identity)
  const { port, host } = checkListenOptions({ port: options.port ?? 7420, host: options.host })
  if (options.jwt !== undefined && typeof token === 'function')
    throw new PlaitError('INVALID_ARGUMENT', 'Give a relay `jwt` or a `token` function, not both')
  const runtime = options.runtime ?? systemRuntime
  const settings: Settings = {
    ...options,
    runtime,
    port,
    host,
    path: checkPath(options.path),
    tls: checkTls(options.tls),
    server: server === undefined ? undefined : (checkMethods('server', server, ['address', 'on', 'off']) as Server),
    trust: checkTrust(options.trustProxy),
    token: token === undefined || typeof token === 'function' ? token : checkTokens('token', token),
    jwt: options.jwt === undefined ? undefined : jwtVerifier(options.jwt, runtime),
    adminToken: adminToken === undefined ? undefined : checkTokens('adminToken', [adminToken])[0],
    owners:
      owners === undefined
        ? undefined
        : checkTexts('owners', owners).map((id) => (id === SELF ? id : parseId('An owner', id))),
    origins: checkOrigins(options.origins),
    open: checkFlag('open', options.open, false),
    limits: checkLimits(options.limits),
    targets: parseTargets(options.peers),
    fsync: needsFsync(options.durability, 'fsync'),
    idleMs: checkDuration('idleMs', options.idleMs, RELAY.idleMs),
    pruneAfterMs: checkDuration('pruneAfterMs', options.pruneAfterMs, LOCAL.pruneAfterMs),
    heartbeatMs: checkHeartbeat(options.heartbeatMs),
  }
  if (options.directory !== undefined) checkText('directory', options.directory)
  if (options.onMigrationProgress !== undefined) checkFunction('onMigrationProgress', options.onMigrationProgress)
  if (Array.isArray(settings.token) && settings.token.includes(adminToken as string)) {
    throw new PlaitError(
      'INVALID_ARGUMENT',
      'adminToken must differ from every token, or any client could remove stores',
    )
  }
  checkExposure(settings)
  return settings
}
