import type { IncomingMessage, ServerResponse } from 'node:http'
import { hasCode, PlaitError } from '../../base/errors.js'
import { isLoopback, isLoopbackUrl, matchesAny } from '../../transport/request-auth.js'
import type { StatusOptions } from '../types.js'
import { isFromAnotherSite } from './forms.js'
import { metricsOf } from './metrics.js'
import { STATUS_POLICY, statusPage } from './status-page.js'
import { askToConfirm, namesAction, type Page, type RoutesContext, readmit, remove, submit } from './store-actions.js'
import type { HttpRequest } from './types.js'

interface Asked {
  request: IncomingMessage
  /** What the route's pattern has captured. */
  rest: string
  query: URLSearchParams
}

interface Answer {
  status?: number
  type: string
  body: string
  headers?: Record<string, string>
}

interface Route {
  path: RegExp
  /** `local` needs the operator's token only if there is one, or the request is not from this machine. */
  access: 'anyone' | 'local' | 'operator'
  methods: Partial<Record<string, (context: RoutesContext, asked: Asked) => Promise<Answer>>>
}

const json = (value: object, status = 200): Answer => ({
  status,
  type: 'application/json',
  body: `${JSON.stringify(value)}\n`,
})

/** Under the policy `no-referrer`, which an app may have set, a form's `Origin` would be `null`. */
const html = (page: Page): Answer => ({
  ...page,
  type: 'text/html; charset=utf-8',
  headers: {
    'content-security-policy': STATUS_POLICY,
    'referrer-policy': 'same-origin',
    ...(page.status === 413 && { connection: 'close' }),
  },
})

const searchIn = (query: URLSearchParams): StatusOptions => ({
  search: query.get('search') ?? undefined,
  after: query.get('after') ?? undefined,
})

/** What follows `/stores/` is a root, or a whole address. */
const rootIn = (rest: string): string => rest.replace(/^\/?plaitdb\//, '').split('/')[0]

const ROUTES: Route[] = [
  { path: /^\/yjs\/?$/, access: 'anyone', methods: { GET: async ({ relay }) => json({ id: relay.id }) } },
  {
    path: /^\/healthz$/,
    access: 'anyone',
    methods: { GET: ({ monitor }) => monitor.health().then((status) => json({ status }, status === 'ok' ? 200 : 503)) },
  },
  {
    path: /^\/metrics$/,
    access: 'local',
    methods: { GET: ({ monitor }) => metricsOf(monitor.figures, monitor.tenants) },
  },
  {
    path: /^\/status$/,
    access: 'operator',
    methods: {
      GET: async (context, { query }) =>
        html(
          namesAction(query)
            ? await askToConfirm(context, query)
            : { body: statusPage(await context.relay.status(searchIn(query))) },
        ),
      POST: async (context, { query, request }) => html(await submit(context, query, request)),
    },
  },
  {
    path: /^\/status\.json$/,
    access: 'operator',
    methods: { GET: async ({ relay }, { query }) => json(await relay.status(searchIn(query))) },
  },
  {
    path: /^\/stores\/(.+)$/,
    access: 'operator',
    methods: {
      DELETE: async (context, { rest }) => json({ refused: true, ...(await remove(context, rootIn(rest))) }),
      PUT: async (context, { rest }) => json({ refused: false, ...(await readmit(context, rootIn(rest))) }),
    },
  },
]

/** A bearer token, or the password that a browser has asked for. */
function credentialOf({ headers }: IncomingMessage): string | undefined {
  const [, scheme, value] = /^(bearer|basic) +(.*)$/i.exec(headers.authorization ?? '') ?? []
  return scheme?.toLowerCase() === 'basic'
    ? Buffer.from(value, 'base64')
        .toString()
        .replace(/^[^:]*:/, '')
    : value
}

/** Checks `Host` too, against DNS rebinding: a page whose own domain name has been pointed at this machine. */
function isLocal({ socket, headers }: IncomingMessage): boolean {
  const isForwarded = ['forwarded', 'x-forwarded-for', 'x-real-ip'].some((name) => name in headers)
  return isLoopback(socket.remoteAddress) && isLoopbackUrl(`http://${headers.host}`) && !isForwarded
}

function denial({ access }: Route, request: IncomingMessage & HttpRequest, context: RoutesContext): Answer | undefined {
  const { adminToken } = context
  if (access === 'anyone' || (access === 'local' && adminToken === undefined && isLocal(request))) return undefined
  if (adminToken === undefined)
    return json({ error: 'This is for the operator. Start the relay with an admin token' }, 403)
  const given = credentialOf(request)
  if (given !== undefined && matchesAny([given], [adminToken])) return undefined
  const error = new PlaitError('UNAUTHORIZED', 'Give the admin token as a bearer token, or as the password')
  if (given !== undefined) context.refused({ reason: 'adminToken', error, client: request.clientAddress })
  return {
    ...json({ error: error.message }, 401),
    headers: { 'www-authenticate': 'Basic realm="PlaitDB relay", charset="UTF-8"' },
  }
}

/** No browser sends a bearer token by itself, so a page elsewhere that has the token may use `/stores/ROOT`. */
function isForged(request: IncomingMessage): boolean {
  const { method, headers } = request
  if (method === 'GET' || method === 'HEAD') return false
  return (method === 'POST' || !/^bearer /i.test(headers.authorization ?? '')) && isFromAnotherSite(request)
}

async function answerOf(route: Route, asked: Asked, context: RoutesContext): Promise<Answer> {
  const { method = '' } = asked.request
  const handler = route.methods[method === 'HEAD' ? 'GET' : method]
  const allow = Object.keys(route.methods).join(', ')
  if (!handler) return { ...json({ error: `This path takes ${allow}` }, 405), headers: { allow } }
  if (isForged(asked.request))
    return json({ error: 'This request comes from another site. If not, a proxy must pass on the Host header' }, 403)
  return handler(context, asked).catch((error: unknown) =>
    hasCode(error, 'INVALID_ADDRESS') || hasCode(error, 'INVALID_ARGUMENT')
      ? json({ error: error.message }, 400)
      : Promise.reject(error),
  )
}

/** Answers the relay's plain requests. Resolves to false for any other path. */
export async function route(
  url: string,
  request: IncomingMessage,
  response: ServerResponse,
  context: RoutesContext,
): Promise<boolean> {
  const [path] = url.split('?')
  const found = ROUTES.find((candidate) => candidate.path.test(path))
  if (!found) return false
  const rest = found.path.exec(path)?.[1] ?? ''
  const query = new URLSearchParams(url.slice(path.length))
  const answer = denial(found, request, context) ?? (await answerOf(found, { request, rest, query }, context))
  response.writeHead(answer.status ?? 200, {
    'content-type': answer.type,
    'cache-control': 'no-store',
    'x-content-type-options': 'nosniff',
    ...answer.headers,
  })
  response.end(answer.body)
  return true
}
