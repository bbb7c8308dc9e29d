import { readFile } from 'node:fs/promises'
import { pathToFileURL } from 'node:url'
import { type Command, InvalidArgumentError, Option } from 'commander'
import { describe, messageOf, mistake, PlaitError } from '../../base/errors.js'
import { RELAY, RELAY_LIMITS } from '../../base/limits.js'
import { parseSize, sizeText } from '../../base/options/byte-sizes.js'
import type { RelayLimits, RelayOptions } from '../../relay/index.js'
import { port, pruneAfterFlag, whole } from '../flags.js'
import { LEVELS, type Level } from './logger.js'

type Plain =
  'port' | 'host' | 'path' | 'directory' | 'postgres' | 'objectStore' | 'durability' | 'adminToken' | 'trustProxy'

export interface RelayFlags extends Pick<RelayOptions, Plain | 'idleMs' | 'heartbeatMs'>, Partial<RelayLimits> {
  token?: string[]
  jwtSecret?: string
  jwtPublicKey?: string
  jwtJwksUrl?: string
  jwtIssuer?: string[]
  jwtAudience?: string[]
  jwtTenantClaim?: string
  tlsCert?: string
  tlsKey?: string
  owner?: string[]
  origin?: string[]
  open?: boolean
  peer?: string[]
  maxRequests?: number
  windowMs?: number
  drainMs?: number
  pruneAfter?: number
  config?: string
  logLevel: Level
}

const LIMITS: Record<keyof RelayLimits, string> = {
  messageBytes: 'of one message from a y-websocket client',
  messagesPerSecond: 'on one connection, which is slowed beyond that',
  connections: 'in all',
  connectionsPerAddress: 'from one IPv4 address or IPv6 /64',
  storesPerConnection: 'open at once',
  openStores: 'the sum of those, for all connections',
  storeBytes: 'of one store',
  totalBytes: 'of all stores',
  roomBytes: 'of a document that y-websocket clients edit',
  bufferedBytes: 'on their way in or out, for all clients',
  memoryBytes: 'of the process; the default rises to fit the other limits that you set',
}

/** Each flag can also be an environment variable: `--admin-token` is `PLAITDB_ADMIN_TOKEN`. */
function flag(flags: string, description: string, parse?: (text: string, before: never) => unknown): Option {
  const option = new Option(flags, description)
  option.env(`PLAITDB_${option.name().replaceAll('-', '_').toUpperCase()}`)
  return parse ? option.argParser(parse as (text: string, before: unknown) => unknown) : option
}

function size(text: string): number {
  const bytes = parseSize(text)
  if (bytes !== undefined) return bytes
  throw new InvalidArgumentError('A size is a number of bytes, or has a unit, as in 500MB or 2GiB.')
}

const orNone = (parse: (text: string) => number) => (text: string) =>
  /^(none|infinity)$/i.test(text) ? Infinity : parse(text)

/** `--token $UNSET --open` would make a token of the next flag. */
function secret(text: string): string {
  if (/^--[a-z-]+$/.test(text)) throw new InvalidArgumentError('That is a flag. Is a variable unset?')
  return text
}

const secrets = (text: string, before: string[] = []): string[] => [...before, secret(text)]
const listed = (text: string, before: string[] = []): string[] => [...before, ...text.trim().split(/\s*,\s*|\s+/)]

export function storageFlags(): Option[] {
  return [
    flag('-d, --directory <path>', 'where logs are kept (default: ./plaitdb-relay)'),
    flag('--postgres <url>', 'the PostgreSQL database of a cluster'),
    flag('--object-store <url>', 'an S3-compatible bucket for files and checkpoints, such as s3://bucket/prefix'),
  ]
}

function limitFlag([name, what]: [string, string]): Option {
  const fallback = RELAY_LIMITS[name as keyof RelayLimits]
  const long = `--${name.replace(/[A-Z]/g, '-$&').toLowerCase()}`
  if (name.endsWith('Bytes')) return flag(`${long} <size>`, `${what} (default: ${sizeText(fallback)})`, orNone(size))
  return flag(`${long} <count>`, `${what} (default: ${fallback})`, orNone(whole))
}

export function addRelayFlags(command: Command): Command {
  const groups: Record<string, Option[]> = {
    'Storage:': [
      ...storageFlags(),
      flag(
        '--durability <level>',
        'whether an acknowledged write survives a power cut, or only a killed process (default: fsync)',
      ).choices(['fsync', 'process']),
      flag('--peer <url>', 'another relay, which gets every store; may be repeated', listed),
    ],
    'Listening:': [
      flag('--port <number>', '0 picks a free one (default: 7420)', port),
      flag('--host <address>', '(default: 127.0.0.1)'),
      flag('--path <prefix>', 'what all URLs start with'),
      flag('--tls-cert <file>', 'serve wss:// with this certificate chain, in PEM'),
      flag('--tls-key <file>', 'and this key'),
      flag(
        '--trust-proxy <address>',
        'a proxy whose X-Forwarded-For is believed: an address, a CIDR range or "loopback"; may be repeated',
        listed,
      ),
    ],
    'Admission:': [
      flag('--token <secret>', 'clients must add ?token=<secret> to the URL; may be repeated', secrets),
      flag(
        '--owner <id>',
        'host only the stores of this identity; "relay" is for named rooms; may be repeated',
        listed,
      ),
      flag('--origin <origin>', 'a web page that may connect, or "*"; may be repeated', listed),
      new Option('--open', 'serve anyone who can reach the relay (env: PLAITDB_OPEN=true)'),
      flag('--admin-token <secret>', 'opens /status, /metrics and the removal of stores', secret),
    ],
    'JSON Web Tokens:': [
      flag('--jwt-secret <secret>', 'let in clients whose token is signed with this secret', secret),
      flag('--jwt-public-key <file>', 'or with this key, in PEM'),
      flag('--jwt-jwks-url <url>', 'or with one of the keys at this URL'),
      flag('--jwt-issuer <iss>', 'what the claim iss must be; may be repeated', listed),
      flag('--jwt-audience <aud>', 'what the claim aud must have; may be repeated', listed),
      flag('--jwt-tenant-claim <name>', 'the claim that must name the tenant (default: tenant, if a token has it)'),
    ],
    'Limits, each of which may be "none":': [
      ...Object.entries(LIMITS).map(limitFlag),
      flag(
        '--max-requests <count>',
        `HTTP requests from one address in a window (default: ${RELAY.requestsPerWindow})`,
        orNone(whole),
      ),
    ],
    'Options:': [
      flag('--window-ms <ms>', `the window of --max-requests (default: ${RELAY.windowMs})`, whole),
      flag(
        '--idle-ms <ms>',
        `how long a store stays in memory once its devices have left (default: ${RELAY.idleMs})`,
        whole,
      ),
      pruneAfterFlag('7d'),
      flag('--heartbeat-ms <ms>', 'three silent beats close a link (default: 10000)', whole),
      flag('--drain-ms <ms>', `the longest that SIGTERM waits for clients to leave (default: ${RELAY.drainMs})`, whole),
      flag('--log-level <level>', 'of the JSON lines on standard error').choices(LEVELS).default('info'),
      flag('--config <file>', "a JavaScript module whose default export has createRelay's options, such as hooks"),
    ],
  }
  for (const [heading, options] of Object.entries(groups)) {
    for (const option of options) command.addOption(option.helpGroup(heading))
  }
  return command
}

/** Commander would take any value of the variable, `false` too, for the flag. */
function openByEnvironment(): true | undefined {
  const value = process.env.PLAITDB_OPEN ?? ''
  if (/^(1|true)$/i.test(value)) return true
  if (/^(0|false|)$/i.test(value)) return undefined
  throw mistake(`PLAITDB_OPEN must be true or false, but it is ${describe(value)}`)
}

async function reading<T>(
  flagName: string,
  file: string | undefined,
  read: (file: string) => Promise<T>,
): Promise<T | undefined> {
  if (file === undefined) return undefined
  return read(file).catch((cause: unknown) => {
    const message = `Cannot read ${flagName} ${describe(file)}: ${messageOf(cause)}`
    throw new PlaitError('INVALID_ARGUMENT', message, { cause })
  })
}

async function importOptions(file: string): Promise<RelayOptions> {
  const { default: options } = await import(pathToFileURL(file).href)
  if (typeof options !== 'object' || options === null)
    throw new Error('its default export must be an object of options')
  const unset = ['token', 'jwt', 'adminToken', 'owners', 'origins'].find(
    (name) => name in options && options[name] === undefined,
  )
  if (unset) throw new Error(`its \`${unset}\` is undefined. Is a variable unset?`)
  return options
}

const given = <T extends object>(values: T): Partial<T> =>
  Object.fromEntries(Object.entries(values).filter(([, value]) => value !== undefined)) as Partial<T>

/** A flag wins over its variable, and either over the config file. */
export async function optionsOf(flags: RelayFlags): Promise<RelayOptions> {
  const { port, host, path, directory, postgres, durability, adminToken, trustProxy, idleMs, heartbeatMs } = flags
  const further = Object.entries(process.env).flatMap(([name, value = '']) =>
    name.startsWith('PLAITDB_TOKEN_') ? value : [],
  )
  const token = flags.token || further.length > 0 ? [...(flags.token ?? []), ...further] : undefined
  const config = (await reading('--config', flags.config, importOptions)) ?? {}
  const cert = await reading('--tls-cert', flags.tlsCert, (file) => readFile(file))
  const key = await reading('--tls-key', flags.tlsKey, (file) => readFile(file))
  const jwtKey = given({
    secret: flags.jwtSecret,
    publicKey: await reading('--jwt-public-key', flags.jwtPublicKey, (file) => readFile(file)),
    jwksUrl: flags.jwtJwksUrl,
  })
  const jwt = {
    ...(Object.keys(jwtKey).length > 0 && { secret: undefined, publicKey: undefined, jwksUrl: undefined, ...jwtKey }),
    ...given({ issuer: flags.jwtIssuer, audience: flags.jwtAudience, tenantClaim: flags.jwtTenantClaim }),
  }
  const rateLimit = given({ maxRequests: flags.maxRequests, windowMs: flags.windowMs })
  const limits = given(Object.fromEntries(Object.keys(LIMITS).map((name) => [name, flags[name as keyof RelayLimits]])))
  return {
    ...config,
    ...given({ port, host, path, directory, postgres, durability, token, adminToken, trustProxy, idleMs, heartbeatMs }),
    ...given({
      objectStore: flags.objectStore,
      pruneAfterMs: flags.pruneAfter,
      owners: flags.owner,
      origins: flags.origin,
      peers: flags.peer,
      open: flags.open ?? openByEnvironment(),
    }),
    ...(Object.keys(jwt).length > 0 && { jwt: { ...config.jwt, ...jwt } }),
    ...((cert || key) && { tls: { cert: cert ?? '', key: key ?? '' } }),
    ...(Object.keys(rateLimit).length > 0 && { rateLimit: { ...config.rateLimit, ...rateLimit } }),
    limits: { ...config.limits, ...limits },
  }
}
