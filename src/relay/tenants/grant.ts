import { describe, mistake } from '../../base/errors.js'
import { RELAY } from '../../base/limits.js'
import { checkKnownOptions, checkText, invalidArgument } from '../../base/options/arguments.js'
import type { Hash } from '../../codec/cid.js'
import { storeIdOf } from '../store-id.js'
import type { TenantLimits } from './types.js'

const FIELDS = ['expires', 'tenant', 'limits', 'stores', 'rooms']
const LIMITS = ['bytes', 'stores', 'connections', 'messagesPerSecond'] as const

/** All that a limited token reaches. */
export interface TokenScope {
  stores: ReadonlySet<Hash>
  rooms: readonly string[]
}

/** A `TokenGrant`, checked. */
export interface Grant {
  expires: number
  tenant?: string
  limits?: TenantLimits
  /** When its limits were decided, if that was before now. */
  issuedAt?: number
  scope?: TokenScope
}

export const hasRoom = ({ rooms }: TokenScope, name: string): boolean =>
  rooms.some((room) => (room.endsWith('*') ? name.startsWith(room.slice(0, -1)) : name === room))

const isPlain = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype

/** PostgreSQL takes no NUL, and two names with lone surrogates could have the same UTF-8. */
function checkTenant(name: unknown): string {
  if (typeof name === 'string' && name.length <= RELAY.tenantNameLength && /^[^\p{Cc}\p{Cs}]+$/u.test(name)) return name
  throw invalidArgument('tenant', `a string of 1 to ${RELAY.tenantNameLength} printable characters`, name)
}

/** Gives the finite limits, always in the same order. */
export function checkTenantLimits(given: unknown): TenantLimits {
  if (!isPlain(given)) throw invalidArgument('limits', 'a plain object', given)
  checkKnownOptions('limits', given, LIMITS)
  const limits: TenantLimits = {}
  for (const name of LIMITS) {
    const value = given[name]
    const least = name === 'messagesPerSecond' ? 1 : 0
    if (value === undefined || value === Infinity) continue
    if (!Number.isSafeInteger(value) || (value as number) < least)
      throw invalidArgument(`limits.${name}`, `a whole number of at least ${least}`, value)
    limits[name] = value as number
  }
  return limits
}

function checkList(name: string, list: unknown = []): string[] {
  if (!Array.isArray(list)) throw invalidArgument(name, 'a list of strings', list)
  return Array.from(list, (item) => checkText(`Each of ${name}`, item))
}

/** Throws for anything that it does not know: a row or an error that a hook gave by mistake must let no one in. */
export function checkGrant(answer: unknown): Grant {
  if (!isPlain(answer))
    throw mistake(`it must give true, false or { ${FIELDS.join(', ')} }, but gave ${describe(answer)}`)
  const { expires = Infinity, tenant, limits, stores, rooms } = checkKnownOptions('its answer', answer, FIELDS)
  const time = expires instanceof Date ? expires.getTime() : expires
  if (typeof time !== 'number' || Number.isNaN(time))
    throw invalidArgument('expires', 'a Date or milliseconds', expires)
  if (limits !== undefined && tenant === undefined) throw mistake('limits need a tenant to count against')
  return {
    expires: time,
    tenant: tenant === undefined ? undefined : checkTenant(tenant),
    limits: limits === undefined ? undefined : checkTenantLimits(limits),
    scope:
      stores === undefined && rooms === undefined
        ? undefined
        : { stores: new Set(checkList('stores', stores).map(storeIdOf)), rooms: checkList('rooms', rooms) },
  }
}
