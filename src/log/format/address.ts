import { describe, PlaitError } from '../../base/errors.js'
import { type CidText, hashOfCid, hashToCid, parseCid } from '../../codec/cid.js'

const ADDRESS = /^\/?(?:(plaitdb|orbitdb)\/)?([^/]+)(?:\/(.*))?$/s

/** Names a store everywhere: `/plaitdb/<manifest CID>/<name>`. */
export class Address {
  /** The CID of the store's manifest. */
  readonly root: string
  /** The store's name. It is empty for an address that was given without one. */
  readonly path: string
  readonly #scheme: string

  /** @internal */
  constructor(root: string, path: string, scheme = 'plaitdb') {
    this.root = root
    this.path = path
    this.#scheme = scheme
  }

  /** The address as text, which `open` accepts on any device. */
  toString(): string {
    return `/${this.#scheme}/${this.root}${this.path && `/${this.path}`}`
  }

  /** The same as `toString`. */
  toJSON(): string {
    return this.toString()
  }
}

/** `Address` is public, so its `root` is a plain string. */
export const rootOf = (address: Address): CidText => address.root as CidText

export const addressOf = ({ cid, name }: { cid: string; name: string }): string => new Address(cid, name).toString()

/** The text of an address or a name. Anything with `root` and `path` counts, since cloning drops an object's class. */
export function addressText(value: unknown): string | undefined {
  if (typeof value === 'string') return value
  if (value instanceof Address) return value.toString()
  const { root, path } = (value ?? {}) as Partial<Address>
  return typeof root === 'string' && typeof path === 'string' ? `/plaitdb/${root}/${path}` : undefined
}

/** Text that looks like an address is never taken for a name, or a mistyped address would quietly make a new store. */
export function looksLikeAddress(text: string): boolean {
  return /^\s*\/(plaitdb|orbitdb)\//.test(text) || /^\s*\/?(plaitdb\/)?bafyrei[a-z2-7]{52}\//.test(text)
}

/** The prefix and the name may be left out. Without a prefix, a CID in base58 is taken for OrbitDB's. */
export function tryParseAddress(value: unknown): Address | undefined {
  const [, scheme, root, path = ''] = ADDRESS.exec(addressText(value) ?? '') ?? []
  const cid = root === undefined ? undefined : parseCid(root)
  if (scheme ? scheme === 'orbitdb' : /^[zQ]/.test(root)) return cid && new Address(root, path, 'orbitdb')
  const hash = hashOfCid(cid)
  return hash === undefined ? undefined : new Address(hashToCid(hash), path)
}

export function parseAddress(value: unknown): Address {
  const address = tryParseAddress(value)
  if (address) return address
  const message = `Not a valid address: ${describe(addressText(value) ?? value)}. The form is /plaitdb/<CID>/<name>`
  throw new PlaitError('INVALID_ADDRESS', message)
}
