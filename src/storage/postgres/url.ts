// The parts of libpq's URLs that the driver lacks, or sends in a way that a pooler refuses. The rest is left to it.

import { PlaitError } from '../../base/errors.js'
import { invalidArgument } from '../../base/options/arguments.js'

/** What a `postgres://` URL says. */
export interface PostgresUrl {
  /** For each host, a URL that names it alone. */
  hosts: string[]
  /** Whether a read-only server is refused. Otherwise it still serves reads. */
  needsWritable: boolean
  searchPath: string | undefined
  queryMs: number | undefined
}

const PARTS = /^(postgres(?:ql)?:\/\/(?:[^/?#]*@)?)([^/?#]*)([^?#]*)(?:\?([^#]*))?/
const HOST = /^(\[[\da-f:.]+\]|[^:[\]]+)(:\d{1,5})?$/i
/** One setting in `options`, where a backslash escapes a space. */
const SEARCH_PATH = /(?<=^|(?<!\\)\s)(?:-c\s*|--)search[_-]path=((?:\\.|[^\s\\])*)/gi

/** No error shows the text, since it may hold a password. */
const invalid = (message: string): PlaitError => new PlaitError('INVALID_ARGUMENT', message)

/** A URL's query. What is not taken stays as it was written. */
class Parameters {
  #pairs: string[]

  constructor(query: string) {
    this.#pairs = query.split('&').filter(Boolean)
  }

  get(name: string): string | undefined {
    return new URLSearchParams(this.#pairs.join('&')).getAll(name).at(-1)
  }

  take(name: string): string | undefined {
    const value = this.get(name)
    this.#pairs = this.#pairs.filter((pair) => !new URLSearchParams(pair).has(name))
    return value
  }

  textWith(more: Record<string, string | undefined>): string {
    const added = Object.entries(more).flatMap(([name, value]) =>
      value ? `${name}=${value.replace(/[%&#+]/g, encodeURIComponent)}` : [],
    )
    // Given a space or a stray %, the driver encodes the whole URL again, which spoils escapes such as %2F.
    return [...this.#pairs, ...added].join('&').replaceAll(' ', '%20')
  }
}

/** The hosts before the path, as in `one:5432,two:5433`. */
function hostsInAuthority(authority: string, path: string): string[] {
  // With an @ in the path, the commas are those of a password whose / was not encoded.
  if (!authority.includes(',') || path.includes('@')) return [authority]
  const hosts = authority.split(',')
  if (hosts.every((host) => HOST.test(host))) return hosts
  throw invalid('The hosts in postgres must be written as in one:5432,two:5432')
}

/** The hosts in the query, as in `host=one,two&port=5432,5433`. */
function hostsInQuery(parameters: Parameters): { host?: string; port?: string }[] {
  const [hosts, ports] = ['host', 'port'].map((name) => parameters.take(name)?.split(',') ?? [undefined])
  if (ports.length > 1 && ports.length !== hosts.length) {
    throw invalid(`postgres has ${ports.length} ports for ${hosts.length} in its host parameter`)
  }
  return hosts.map((host, at) => ({ host, port: ports[at] ?? ports[0] }))
}

export function parseUrl(url: unknown): PostgresUrl {
  const [, start, authority, path, query = ''] = (typeof url === 'string' && PARTS.exec(url)) || []
  if (!start) throw invalid('postgres must be a URL such as postgres://user:password@host/database')
  const parameters = new Parameters(query)

  const wanted = parameters.take('target_session_attrs') ?? 'any'
  if (!['any', 'read-write', 'primary'].includes(wanted)) {
    throw invalidArgument('target_session_attrs', 'read-write, primary or any, since a relay writes', wanted)
  }
  const timeout = parameters.take('query_timeout')
  if (timeout !== undefined && !/^\d{1,9}$/.test(timeout)) {
    throw invalidArgument('query_timeout', 'a number of milliseconds', timeout)
  }
  const given = parameters.take('options') ?? ''
  const searchPath = [...given.matchAll(SEARCH_PATH)].at(-1)?.[1].replace(/\\(.)/g, '$1')
  const options = given.replace(SEARCH_PATH, '').trim()

  const inQuery = hostsInQuery(parameters)
  const hosts = hostsInAuthority(authority, path).flatMap((host) =>
    inQuery.map((named) => `${start}${host}${path}?${parameters.textWith({ ...named, options })}`),
  )
  return {
    hosts,
    needsWritable: hosts.length > 1 || wanted !== 'any',
    searchPath,
    queryMs: Number(timeout) || undefined,
  }
}
