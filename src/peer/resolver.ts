import { accessFromOptions } from '../access/access-list.js'
import { holdsInvite } from '../access/invite.js'
import { checkFlag, checkOptions, invalidArgument, refuseOption } from '../base/arguments.js'
import { describe, PlaitError, toPlaitError } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'
import { refuseMisspelling } from '../base/spelling.js'
import { checkWaitOptions, type Waits } from '../base/waiting.js'
import { cidToHash, type Hash } from '../codec/cid.js'
import { encodeValue } from '../codec/value-encoder.js'
import type { Identity } from '../crypto/identity.js'
import { checkPassword } from '../crypto/password.js'
import { type Address, addressText, looksLikeAddress, parseAddress } from '../log/address.js'
import { createManifest, decodeManifest, MANIFEST_SALT_BYTES, type Manifest } from '../log/manifest.js'
import { notPrivate } from '../stores/membership.js'
import type { Reach } from '../stores/replication.js'
import type { Store } from '../stores/store.js'
import { type Catalog, notOnDevice } from './catalog.js'
import { byPassword, type Entrance } from './entrance.js'
import type { OpenOptions } from './options.js'
import { classOfType } from './store-types.js'

const SALT_FIELD_BYTES = 9 + MANIFEST_SALT_BYTES

/** A copy, so that changing the object after the call changes nothing. */
export function checkStoreOptions(given: OpenOptions | undefined): OpenOptions {
  const options = { ...checkOptions('options', given) }
  checkWaitOptions(options)
  refuseMisspelling('The options object', options, ['private', 'password', 'accessController'])
  refuseOption(options, 'passphrase', 'A store takes a `password`, and createInstance a `passphrase`')
  if (options.password !== undefined) checkPassword('password', options.password)
  if (!checkFlag('private', options.private, true) && options.password !== undefined) {
    throw new PlaitError('INVALID_ARGUMENT', 'Only a private store has a `password`, but `private` is false')
  }
  return options
}

/** As a name, its secret would be in the address for all to see. */
function refuseInvite(given: unknown): void {
  if (holdsInvite(given)) throw new PlaitError('INVALID_ARGUMENT', 'This is an invite. Use join() for it')
}

function asksForPrivacy(options: OpenOptions): boolean {
  return options.private === true || options.password !== undefined
}

function entranceOf(options: OpenOptions, mayChoose: boolean): Entrance | undefined {
  return options.password === undefined ? undefined : byPassword(options.password, mayChoose, options)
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

  async manifestOf(name: string, type: string, options: OpenOptions): Promise<Manifest> {
    const { accessController, write, meta } = options
    refuseInvite(name)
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
    const manifest = createManifest({
      name,
      type,
      typeVersion: classOfType(type).version,
      access: accessFromOptions(write === undefined ? listed : { ...listed, write }, this.#identity.signer.publicKey),
      meta: meta === undefined ? undefined : encodeValue(meta, 'meta', true),
    })
    return asksForPrivacy(options) ? this.#privateTwin(manifest) : this.#recall(manifest, options)
  }

  async create(name: string, type: string, options: OpenOptions): Promise<Store> {
    const expected = checkFlag('overwrite', options.overwrite, false) ? 'either' : 'absent'
    return this.#catalog.open(
      await this.manifestOf(name, type, options),
      { ...options, type },
      expected,
      entranceOf(options, true),
    )
  }

  async open(target: string | Address, options: OpenOptions, entrance = entranceOf(options, false)): Promise<Store> {
    refuseInvite(target)
    const text = addressText(target)
    if (text === undefined) throw invalidArgument('address', "a store's address or name", target)
    const localOnly = checkFlag('localOnly', options.localOnly, false)
    if (looksLikeAddress(text)) return this.#openAddress(text, options, localOnly, entrance)
    if (!checkFlag('create', options.create, false)) {
      const message = `${describe(text)} is not an address. To open a store by name, pass { create: true, type }`
      throw new PlaitError('INVALID_ADDRESS', message)
    }
    if (options.type === undefined)
      throw invalidArgument('For a store opened by name, the option `type`', "a type such as 'keyvalue'", undefined)
    const reuse = checkFlag('overwrite', options.overwrite, true) ? 'either' : 'absent'
    const manifest = await this.manifestOf(text, options.type, options)
    return this.#catalog.open(manifest, options, localOnly ? 'present' : reuse, entranceOf(options, true))
  }

  /**
   * The salt comes from this identity's secret. So nobody else can guess the address, and the identity finds its
   * private stores by name on any device.
   */
  #privateTwin(manifest: Manifest): Manifest {
    return createManifest({
      ...manifest,
      salt: this.#identity.derive('salt', manifest.id).subarray(0, MANIFEST_SALT_BYTES),
    })
  }

  /** Forgetting `private` on a later open must not quietly start an unencrypted store beside the private one. */
  async #recall(manifest: Manifest, options: OpenOptions): Promise<Manifest> {
    if (manifest.access.anyone || options.private === false) return manifest
    if (await this.#catalog.find(manifest.cid, options)) return manifest
    // A manifest at the size limit has no room for a salt, and so no twin.
    const fits = manifest.bytes.length + SALT_FIELD_BYTES <= FORMAT.manifestBytes
    return (fits && (await this.#catalog.find(this.#privateTwin(manifest).cid, options))) || manifest
  }

  async #openAddress(text: string, options: OpenOptions, localOnly: boolean, entrance?: Entrance): Promise<Store> {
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
    if (asksForPrivacy(options) && !manifest.salt) throw notPrivate({ manifest })
    return this.#catalog.open(manifest, options, 'either', entrance)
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
