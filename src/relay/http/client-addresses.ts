import type { IncomingMessage } from 'node:http'
import { isIP } from 'node:net'
import ipaddr from 'ipaddr.js'
import proxyaddr from 'proxy-addr'
import { messageOf, PlaitError, printable } from '../../base/errors.js'
import { checkTexts } from '../../base/options/arguments.js'
import type { HttpRequest } from './types.js'

/** Whether the proxy at this address, so many hops away, is believed. */
export type Trust = (address: string, hops: number) => boolean

export function checkTrust(trustProxy: unknown): Trust | undefined {
  if (trustProxy === undefined) return undefined
  const ranges = checkTexts('trustProxy', trustProxy)
  try {
    return proxyaddr.compile(ranges)
  } catch (cause) {
    const wanted = "trustProxy takes addresses, CIDR ranges, 'loopback' and 'uniquelocal'"
    throw new PlaitError('INVALID_ARGUMENT', `${wanted}: ${printable(messageOf(cause))}`)
  }
}

/** Some proxies add the port. */
function withoutPort(address: string): string {
  return /^(?:\[(.*)\]|([\d.]+))(?::\d+)?$/.exec(address)?.slice(1).join('') ?? address
}

/** The nearest hop that is not a trusted proxy. */
export function clientAddressOf(request: IncomingMessage, trust: Trust | undefined): string {
  const direct = request.socket.remoteAddress
  const forwarded = trust && direct && proxyaddr(request, (address, hops) => trust(withoutPort(address), hops))
  const address = [withoutPort(forwarded || ''), direct ?? ''].find((text) => isIP(text) && ipaddr.isValid(text))
  return address ? ipaddr.process(address).toString() : 'unknown'
}

/** One IPv6 client has a whole /64 to choose from. */
export function networkOf({ clientAddress, socket }: HttpRequest): string {
  const address = clientAddress ?? socket.remoteAddress ?? 'unknown'
  if (!ipaddr.isValid(address)) return address
  const ip = ipaddr.process(address)
  return ip instanceof ipaddr.IPv6 ? `${new ipaddr.IPv6([...ip.parts.slice(0, 4), 0, 0, 0, 0])}/64` : String(ip)
}
