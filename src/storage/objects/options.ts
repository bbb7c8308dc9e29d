// No message here shows a URL or a credential, or any part of one, since a secret may have slipped into any part.
import { mistake } from '../../base/errors.js'
import { checkFlag, checkKnownOptions, invalidArgument } from '../../base/options/arguments.js'
import { OBJECTS } from './limits.js'

/** The keys that sign requests to an object store. */
export interface ObjectStoreCredentials {
  accessKeyId: string
  secretAccessKey: string
  sessionToken?: string
  /** For credentials from a function, which is called again shortly before this time. */
  expiration?: Date
}

/** An S3-compatible object store. */
export interface ObjectStoreOptions {
  /** It must exist. */
  bucket: string
  /** What all keys start with, such as `relays/eu`. */
  prefix?: string
  /** The default is `AWS_ENDPOINT_URL_S3` or `AWS_ENDPOINT_URL`, and without those Amazon S3. */
  endpoint?: string
  /** The default is `AWS_REGION` or `AWS_DEFAULT_REGION`, and with an endpoint `us-east-1`. */
  region?: string
  /** Whether the bucket is named in the path, and not in the host. The default is true if there is an endpoint. */
  pathStyle?: boolean
  /** The default is `AWS_ACCESS_KEY_ID`, `AWS_SECRET_ACCESS_KEY` and `AWS_SESSION_TOKEN`. */
  credentials?: ObjectStoreCredentials | (() => Promise<ObjectStoreCredentials>)
  /** The milliseconds that a request may take, with its retries. The default is 30,000. */
  timeout?: number
}

/** @internal The options, checked. `prefix` is empty or ends in a slash. */
export type ObjectStoreSettings = Required<Omit<ObjectStoreOptions, 'endpoint'>> & { endpoint: string | undefined }

type Environment = Record<string, string | undefined>

const PARAMETERS = ['endpoint', 'region', 'pathStyle', 'timeout']
const URL_FORM = 'objectStore must be an object, or a URL such as s3://bucket/prefix?endpoint=https://host&region=name'

function decoded(text: string): string {
  try {
    return decodeURIComponent(text)
  } catch {
    throw mistake('The URL of objectStore has a % that starts no escape. Write it as %25')
  }
}

function optionsIn(text: string): ObjectStoreOptions {
  const url = URL.canParse(text) ? new URL(text) : undefined
  if (url?.protocol !== 's3:' || url.port || url.hash)
    throw mistake(`${URL_FORM}. Percent-encode any of / ? # in a secret key`)
  const names = [...url.searchParams.keys()]
  if (names.some((name, at) => !PARAMETERS.includes(name) || names.indexOf(name) !== at))
    throw mistake(`The URL of objectStore can have only the parameters ${PARAMETERS.join(', ')}, each once`)
  const { endpoint, region, pathStyle, timeout }: Environment = Object.fromEntries(url.searchParams)
  if (![undefined, 'true', 'false'].includes(pathStyle)) throw mistake('objectStore.pathStyle must be true or false')
  const credentials = { accessKeyId: decoded(url.username), secretAccessKey: decoded(url.password) }
  return {
    bucket: url.hostname,
    prefix: decoded(url.pathname.slice(1)),
    endpoint,
    region,
    pathStyle: pathStyle === undefined ? undefined : pathStyle === 'true',
    timeout: timeout === undefined ? undefined : Number(timeout),
    credentials: url.username || url.password ? credentials : undefined,
  }
}

function matching(name: string, value: unknown, pattern: RegExp, wanted: string): string {
  if (typeof value !== 'string' || !pattern.test(value)) throw mistake(`objectStore.${name} must be ${wanted}`)
  return value
}

function checkEndpoint(endpoint: unknown): string | undefined {
  if (endpoint === undefined) return undefined
  const url = typeof endpoint === 'string' && URL.canParse(endpoint) ? new URL(endpoint) : undefined
  if (url && /^https?:$/.test(url.protocol) && !(url.username || url.password || url.search || url.hash))
    return url.href
  throw mistake('objectStore.endpoint must be an http or https URL, without a user or a query')
}

function checkCredentials(
  given: ObjectStoreOptions['credentials'],
  env: Environment,
): ObjectStoreSettings['credentials'] {
  if (typeof given === 'function') return given
  if (given === undefined && !(env.AWS_ACCESS_KEY_ID && env.AWS_SECRET_ACCESS_KEY))
    throw mistake('objectStore has no credentials. Give them in it, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY')
  const { accessKeyId, secretAccessKey, sessionToken } = given ?? {
    accessKeyId: env.AWS_ACCESS_KEY_ID,
    secretAccessKey: env.AWS_SECRET_ACCESS_KEY,
    sessionToken: env.AWS_SESSION_TOKEN || undefined,
  }
  const check = (name: string, value: unknown): string =>
    matching(`credentials.${name}`, value, /^[ -~]+$/, 'a non-empty line of ASCII text')
  return {
    accessKeyId: check('accessKeyId', accessKeyId),
    secretAccessKey: check('secretAccessKey', secretAccessKey),
    sessionToken: sessionToken === undefined ? undefined : check('sessionToken', sessionToken),
  }
}

/** @internal */
export function checkObjectStore(given: unknown, env: Environment): ObjectStoreSettings {
  if (typeof given !== 'string' && (typeof given !== 'object' || !given)) throw mistake(URL_FORM)
  const options = checkKnownOptions(
    'objectStore',
    typeof given === 'string' ? optionsIn(given) : (given as ObjectStoreOptions),
    ['bucket', 'prefix', 'credentials', ...PARAMETERS],
  )
  const bucket = matching('bucket', options.bucket, /^[a-z\d][\w.-]{1,61}[a-z\d]$/i, 'the name of a bucket')
  const prefix = matching(
    'prefix',
    options.prefix ?? '',
    /^(?=.{0,256}$)(\w[\w.=-]*(\/|$))*$/,
    'up to 256 letters, digits and . _ = -, with single slashes between its parts',
  )
  const endpoint = checkEndpoint(options.endpoint ?? (env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || undefined))
  const region = options.region ?? (env.AWS_REGION || env.AWS_DEFAULT_REGION || (endpoint && 'us-east-1'))
  const { timeout = OBJECTS.requestMs } = options
  if (typeof timeout !== 'number' || !(timeout > 0 && timeout <= OBJECTS.uploadMs))
    throw invalidArgument('objectStore.timeout', 'a number of milliseconds above 0, and at most an hour', timeout)
  return {
    bucket,
    prefix: prefix.replace(/[^/]$/, '$&/'),
    endpoint,
    region: matching('region', region, /^[a-z\d-]{1,63}$/i, 'the name of a region, unless AWS_REGION has it'),
    pathStyle: checkFlag('objectStore.pathStyle', options.pathStyle, endpoint !== undefined),
    credentials: checkCredentials(options.credentials, env),
    timeout,
  }
}
