// A relay may host only the stores of certain owners. But anyone can write any key into a manifest as its owner, so the
// relay asks for a hosting consent: that key's signature of the store's id. In the log of an account or a workspace, a
// device gives it in the owner's place: see access/roster/consent.ts.
import { backend } from '#crypto'
import { WIRE } from '../base/sync-limits.js'
import { ByteReader, ByteWriter, NO_BYTES } from '../codec/bytes.js'
import { KEY_BYTES, type PublicKey, readPublicKey, SIGNATURE_BYTES, type Signer } from '../crypto/backend.js'
import { tagged } from '../crypto/encryption/key-derivation.js'
import type { Manifest } from '../log/format/manifest.js'
import type { Log } from '../log/log.js'
import { loadRoster } from '../log/validation/load-roster.js'
import { metadataKey, type Storage, wrapStorageErrors } from '../storage/storage.js'
import type { Link } from './link/link.js'

const CONSENT_BYTES = KEY_BYTES + SIGNATURE_BYTES

/** The signatures by which a store's owners and first admins let it be hosted. */
export class HostingConsents {
  /** Whose consent counts. */
  readonly signers: readonly PublicKey[]
  readonly #manifest: Manifest
  readonly #storage: Storage
  readonly #own: Signer | undefined
  /** For a manifest with a scope, makes this device's consent if it has the right. */
  readonly #asDevice: (() => Promise<Uint8Array | undefined>) | undefined
  readonly #held = new Map<PublicKey, Uint8Array>()
  #loading: Promise<unknown> | undefined

  constructor(manifest: Manifest, storage: Storage, signer: Signer | undefined, log?: Log) {
    const { owner, admin } = manifest.access
    this.signers = [...owner, ...admin].slice(0, WIRE.consents)
    this.#manifest = manifest
    this.#storage = storage
    this.#own = signer && !manifest.scope && this.signers.includes(signer.publicKey) ? signer : undefined
    if (signer && log && manifest.scope)
      this.#asDevice = async () => (await loadRoster()).deviceConsent(log.permissions, signer, this.#signed)
  }

  async has(signer: PublicKey): Promise<boolean> {
    if (signer === this.#own?.publicKey) return true
    await this.#load()
    return this.#held.has(signer)
  }

  async isWhole(): Promise<boolean> {
    return (await Promise.all(this.signers.map((signer) => this.has(signer)))).every(Boolean)
  }

  async encoded(): Promise<Uint8Array> {
    const own = this.#own
    await this.#load()
    if (this.#manifest.scope) return this.#held.get(this.signers[0]) ?? (await this.#asDevice?.()) ?? NO_BYTES
    if (own && !this.#held.has(own.publicKey)) this.#held.set(own.publicKey, await own.sign(this.#signed))
    const writer = new ByteWriter()
    for (const [signer, signature] of this.#held) writer.binary(signer).bytes(signature)
    return writer.copy()
  }

  /** Asks a peer for its consents. Resolves to whether any was new, and never settles if the link closes first. */
  async askOf(link: Link): Promise<boolean> {
    return this.take(await link.call({ type: 'consents', log: this.#manifest.id }))
  }

  async save(): Promise<void> {
    const bytes = await this.encoded()
    await wrapStorageErrors(() => this.#storage.create(metadataKey(this.#manifest.cid, 'consents'), bytes))
  }

  get #signed(): Uint8Array {
    return tagged('hosting', this.#manifest.id)
  }

  #load(): Promise<unknown> {
    this.#loading ??= wrapStorageErrors(() => this.#storage.manifest(metadataKey(this.#manifest.cid, 'consents'))).then(
      (bytes) => this.take(bytes ?? NO_BYTES),
      (error: unknown) => {
        this.#loading = undefined
        throw error
      },
    )
    return this.#loading
  }

  async take(bytes: Uint8Array): Promise<boolean> {
    const before = this.#held.size
    if (this.#manifest.scope) {
      const isNew = before === 0 && (await (await loadRoster()).isDeviceConsent(this.#manifest, bytes, this.#signed))
      if (isNew) this.#held.set(this.signers[0], Uint8Array.from(bytes))
      return isNew
    }
    for (const reader = new ByteReader(bytes); reader.remaining >= CONSENT_BYTES; ) {
      const signer = readPublicKey(reader)
      const signature = Uint8Array.from(reader.bytes(SIGNATURE_BYTES))
      if (this.#held.has(signer) || !this.signers.includes(signer)) continue
      if (await backend.verify(signer, this.#signed, signature)) this.#held.set(signer, signature)
    }
    return this.#held.size > before
  }
}
