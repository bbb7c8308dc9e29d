import { accessFromOptions } from '../access/access-list.js'
import { holdsInvite } from '../access/invites/decode-invite.js'
import { describe, mistake, PlaitError, toPlaitError } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'
import { checkFlag, checkOptions, invalidArgument } from '../base/options/arguments.js'
import { warnIgnored, warnOnce } from '../base/options/warnings.js'
import { cidToHash, type Hash } from '../codec/cid.js'
import { encodeValue } from '../codec/value-encoder.js'
import { Identity } from '../crypto/identity/identity.js'
import {
  type Address,
  addressText,
  looksLikeAddress,
  parseAddress,
  rootOf,
  tryParseAddress,
} from '../log/format/address.js'
import { createManifest, decodeManifest, MANIFEST_SALT_BYTES, type Manifest } from '../log/format/manifest.js'
import { notPrivate } from '../stores/members/membership.js'
import type { Store } from '../stores/store.js'
import { byPassword, type OpenGuard } from './open-guard.js'
import { notOnDevice, type OpenStores } from './open-stores.js'
import type { OpenOptions } from './options.js'
import { BY_NAME, loadIgnoredOptionStores, type StoreOptions, unsupportedStoreOptions } from './store-options.js'
import { classOfManifest, classOfType } from './store-types.js'

const SALT_FIELD_BYTES = 9 + MANIFEST_SALT_BYTES

/** If an invite were taken for a store's name, its secret would end up in the address for all to see. */
function refuseInvite(given: unknown): void {
  if (holdsInvite(given)) throw mistake('This is an invite. Use join() for it')
}

function asksForPrivacy(options: OpenOptions): boolean {
  return options.private === true || options.password !== undefined
}

function guardOf(options: OpenOptions, mayChoose: boolean): OpenGuard | undefined {
  return options.password === undefined ? undefined : byPassword(options.password, mayChoose, options)
}

/**
 * The private store that has the same name and options as a public one. Its salt comes from the identity's secret, so
 * nobody else can guess the address, and the identity finds its private stores by name on any device.
 */
function privateTwin(manifest: Manifest, identity: Identity): Manifest {
  return createManifest({ ...manifest, salt: identity.derive('salt', manifest.id).subarray(0, MANIFEST_SALT_BYTES) })
}

/** Turns a name or an address into an open store. */
export class Resolver {
  readonly #openStores: OpenStores

  constructor(openStores: OpenStores) {
    this.#openStores = openStores
  }

  async determine(name: string, type: string, options: StoreOptions): Promise<Manifest> {
    return (await this.#resolveName(name, type, options))[0]
  }

  async create(name: string, type: string, given: StoreOptions): Promise<Store> {
    const expected = checkFlag('overwrite', given.overwrite, false) ? 'either' : 'absent'
    if ((given.type ?? type) !== type) warnIgnored('create', 'type')
    const [manifest, options] = await this.#resolveName(name, type, given)
    return this.#openStores.open(manifest, { ...options, type }, expected, guardOf(options, true))
  }

  async open(target: string | Address, given: StoreOptions, guard = guardOf(given, false)): Promise<Store> {
    refuseInvite(target)
    const text = addressText(target)
    if (text === undefined) throw invalidArgument('address', "a store's address or name", target)
    const localOnly = checkFlag('localOnly', given.localOnly, false)
    if (looksLikeAddress(text)) return this.#openAddress(text, given, localOnly, guard)
    // A bare CID is also a valid name, such as that of a store of comments on an entry. `create` says which is meant.
    const bare = tryParseAddress(text)
    if (!checkFlag('create', given.create, false)) {
      if (bare) return this.#openAddress(text, given, localOnly, guard)
      const message = `${describe(text)} is not an address. To open a store by name, pass { create: true, type }`
      throw new PlaitError('INVALID_ADDRESS', message)
    }
    if (bare) warnOnce('/', `${describe(text)} is taken for a name. As an address, write ${describe(bare.toString())}`)
    if (given.type === undefined)
      throw invalidArgument('For a store opened by name, the option `type`', "a type such as 'keyvalue'", undefined)
    const reuse = checkFlag('overwrite', given.overwrite, true) ? 'either' : 'absent'
    const [manifest, options] = await this.#resolveName(text, given.type, given)
    return this.#openStores.open(manifest, options, localOnly ? 'present' : reuse, guardOf(options, true))
  }

  /** The store that a name stands for, and the options to open it with. */
  async #resolveName(name: string, type: string, options: StoreOptions): Promise<[Manifest, StoreOptions]> {
    const { context } = this.#openStores
    const { identity: own, honoured } = context
    const identity = options.identity instanceof Identity ? options.identity : own
    const asked = await this.#manifestOf(name, type, options, identity)
    const unsupported = [
      ...context.unsupported,
      ...unsupportedStoreOptions(options, classOfType(type), asked, honoured),
    ]
    if (identity === own && unsupported.length === 0) return [asked, options]
    const earlier = await this.#manifestOf(name, type, options, own)
    const { chooseStore } = await loadIgnoredOptionStores()
    const isOnDevice = ({ cid }: Manifest): Promise<unknown> => this.#openStores.find(cid, options)
    const chosen = await chooseStore({ asked, earlier }, unsupported, options, { ...context, isOnDevice })
    return [chosen, chosen === asked ? { ...options, [BY_NAME]: true } : { ...options, identity: own }]
  }

  async #manifestOf(name: string, type: string, options: OpenOptions, identity: Identity): Promise<Manifest> {
    const { accessController, write, meta } = options
    refuseInvite(name)
    if (looksLikeAddress(addressText(name) ?? '')) {
      throw mistake('This is an address, where the name of a store is needed. Use open() for it')
    }
    const listed = checkOptions('accessController', accessController)
    if (write !== undefined && listed.write !== undefined) {
      throw mistake('Give the writers in `write` or in `accessController.write`, not in both')
    }
    const manifest = createManifest({
      name,
      type,
      typeVersion: classOfType(type).version,
      access: accessFromOptions(write === undefined ? listed : { ...listed, write }, identity.signer.publicKey),
      meta: meta === undefined ? undefined : encodeValue(meta, 'meta', true),
    })
    return asksForPrivacy(options) ? privateTwin(manifest, identity) : this.#recall(manifest, options, identity)
  }

  /**
   * Gives the private twin of a public manifest if only the twin is on this device. Forgetting `private` on a later
   * open must not quietly start an unencrypted store beside the private one.
   */
  async #recall(manifest: Manifest, options: OpenOptions, identity: Identity): Promise<Manifest> {
    if (manifest.access.anyone || options.private === false) return manifest
    if (await this.#openStores.find(manifest.cid, options, manifest)) return manifest
    // A manifest at the size limit has no room for a salt, and so no twin.
    const fits = manifest.bytes.length + SALT_FIELD_BYTES <= FORMAT.manifestBytes
    const twin = fits && privateTwin(manifest, identity)
    return (twin && (await this.#openStores.find(twin.cid, options, twin))) || manifest
  }

  async #openAddress(text: string, options: OpenOptions, localOnly: boolean, guard?: OpenGuard): Promise<Store> {
    const address = parseAddress(text)
    if (address.toString().startsWith('/orbitdb/')) {
      const message = "This is an OrbitDB address. OrbitDB's data format differs from PlaitDB's, so it cannot be opened"
      throw new PlaitError('UNSUPPORTED', `${message}: read the data with OrbitDB and write it to a new store`)
    }
    let manifest = await this.#openStores.find(rootOf(address), options)
    if (!manifest && localOnly) throw notOnDevice(text)
    manifest ??= await this.#fetch(address, options)
    if (address.path && manifest.name !== address.path) {
      const message = `The address ends in ${describe(address.path)}, but its store is named ${describe(manifest.name)}`
      throw new PlaitError('INVALID_ADDRESS', message)
    }
    if (asksForPrivacy(options) && !manifest.salt) throw notPrivate({ manifest })
    const unsupported = unsupportedStoreOptions(
      options,
      classOfManifest(manifest, options.type),
      manifest,
      this.#openStores.context.honoured,
    )
    if (unsupported.length > 0 || (options.write ?? options.accessController ?? options.meta) !== undefined) {
      // The store opens even if the code for the warnings cannot be loaded.
      const ignoredOptionStores = await loadIgnoredOptionStores().catch(() => undefined)
      ignoredOptionStores?.warnOfAddressOptions(manifest, unsupported, options)
    }
    return this.#openStores.open(manifest, options, 'either', guard)
  }

  #fetch(address: Address, options: OpenOptions): Promise<Manifest> {
    const { networkHandle, waits } = this.#openStores.context
    if (!networkHandle || options.replicate === false) {
      const message = `${describe(address.toString())} is not on this device, and cannot be fetched without replication`
      throw new PlaitError('OFFLINE', message)
    }
    const explain = (): string => `for a peer that has ${describe(address.toString())}. ${networkHandle.explain()}`
    return waits.until<Manifest>(options, explain, (resolve, reject) => {
      const log = cidToHash(address.root) as Hash
      const stopWatching = networkHandle.whenRefused(log, reject)
      const cancel = networkHandle.syncManager.want(log, (bytes) => {
        try {
          resolve(decodeManifest(bytes))
        } catch (error) {
          reject(toPlaitError(error, 'MALFORMED', 'The manifest cannot be read'))
        }
      })
      return () => {
        stopWatching()
        cancel()
      }
    })
  }
}
