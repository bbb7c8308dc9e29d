import { accessFromOptions } from '../access/access-list.js'
import { checkFlag, checkOptions, invalidArgument } from '../base/arguments.js'
import { describe, PlaitError, toPlaitError } from '../base/errors.js'
import { checkWaitOptions, type Waits } from '../base/waiting.js'
import { cidToHash, type Hash } from '../codec/cid.js'
import { encodeValue } from '../codec/value-encoder.js'
import type { Identity } from '../crypto/identity.js'
import { type Address, addressText, looksLikeAddress, parseAddress } from '../log/address.js'
import { createManifest, decodeManifest, type Manifest } from '../log/manifest.js'
import type { Reach } from '../stores/replication.js'
import type { Store } from '../stores/store.js'
import { type Catalog, notOnDevice } from './catalog.js'
import type { OpenOptions } from './options.js'
import { classOfType } from './store-types.js'

/** A copy, so that changing the object after the call changes nothing. */
export function checkStoreOptions(given: OpenOptions | undefined): OpenOptions {
  const options = { ...checkOptions('options', given) }
  checkWaitOptions(options)
  if (options.private || options.password !== undefined) {
    throw new PlaitError(
      'UNSUPPORTED',
      'This version of PlaitDB has no private stores, and will not store this unencrypted',
    )
  }
  return options
}

/** Turns a name or an address into an open store. */
export class Resolver {
  readonly #catalog: Catalog
  readonly #identity: Identity
  readonly #reach: Reach | undefined
  readonly #waits: Waits

  constructor(catalog: Catalog, identity: Identity, reach: Reach | undefined, waits: Waits) {
    this.#catalog = catalog
    this.#identity = identity
    this.#reach = reach
    this.#waits = waits
  }

  manifestOf(name: string, type: string, { accessController, write, meta }: OpenOptions): Manifest {
    if (looksLikeAddress(addressText(name) ?? '')) {
      throw new PlaitError(
        'INVALID_ARGUMENT',
        'This is an address, where the name of a store is needed. Use open() for it',
      )
    }
    const listed = checkOptions('accessController', accessController)
    if (write !== undefined && listed.write !== undefined) {
      throw new PlaitError(
        'INVALID_ARGUMENT',
        'Give the writers in `write` or in `accessController.write`, not in both',
      )
    }
    return createManifest({
      name,
      type,
      typeVersion: classOfType(type).version,
      access: accessFromOptions(write === undefined ? listed : { ...listed, write }, this.#identity.signer.publicKey),
      meta: meta === undefined ? undefined : encodeValue(meta, 'meta', true),
    })
  }

  create(name: string, type: string, options: OpenOptions): Promise<Store> {
    const expected = checkFlag('overwrite', options.overwrite, false) ? 'either' : 'absent'
    return this.#catalog.open(this.manifestOf(name, type, options), { ...options, type }, expected)
  }

  async open(target: string | Address, options: OpenOptions): Promise<Store> {
    const text = addressText(target)
    if (text === undefined) throw invalidArgument('address', "a store's address or name", target)
    const localOnly = checkFlag('localOnly', options.localOnly, false)
    if (looksLikeAddress(text)) return this.#openAddress(text, options, localOnly)
    if (!checkFlag('create', options.create, false)) {
      const message = `${describe(text)} is not an address. To open a store by name, pass { create: true, type }`
      throw new PlaitError('INVALID_ADDRESS', message)
    }
    if (options.type === undefined)
      throw invalidArgument('With `create`, the option `type`', 'a type of store', undefined)
    const reuse = checkFlag('overwrite', options.overwrite, true) ? 'either' : 'absent'
    return this.#catalog.open(this.manifestOf(text, options.type, options), options, localOnly ? 'present' : reuse)
  }

  async #openAddress(text: string, options: OpenOptions, localOnly: boolean): Promise<Store> {
    const address = parseAddress(text)
    if (text.startsWith('/orbitdb/')) {
      const message = "This is an OrbitDB address. OrbitDB's data format differs from PlaitDB's, so it cannot be opened"
      throw new PlaitError('UNSUPPORTED', `${message}: read the data with OrbitDB and write it to a new store`)
    }
    let manifest = await this.#catalog.find(address.root, options)
    if (!manifest && localOnly) throw notOnDevice(text)
    manifest ??= await this.#fetch(address, options)
    if (manifest.name !== address.path) {
      const message = `The address ends in ${describe(address.path)}, but its store is named ${describe(manifest.name)}`
      throw new PlaitError('INVALID_ADDRESS', message)
    }
    return this.#catalog.open(manifest, options, 'either')
  }

  #fetch(address: Address, options: OpenOptions): Promise<Manifest> {
    const reach = this.#reach
    if (!reach || options.replicate === false) {
      const message = `${describe(address.toString())} is not on this device, and cannot be fetched without replication`
      throw new PlaitError('OFFLINE', message)
    }
    const explain = (): string => `for a peer that has ${describe(address.toString())}. ${reach.explain()}`
    return this.#waits.until<Manifest>(options, explain, (resolve, reject) =>
      reach.hub.want(cidToHash(address.root) as Hash, (bytes) => {
        try {
          resolve(decodeManifest(bytes))
        } catch (error) {
          reject(toPlaitError(error, 'MALFORMED', 'The manifest cannot be read'))
        }
      }),
    )
  }
}
