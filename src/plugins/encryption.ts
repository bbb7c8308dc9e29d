import { isThenable } from '../base/async/maybe-async.js'
import { describe, PlaitError } from '../base/errors.js'
import { DATABASE, FORMAT } from '../base/limits.js'
import { checkKnownOptions } from '../base/options/arguments.js'
import { systemRuntime } from '../base/runtime.js'
import { asBinary, concatBytes, equalBytes } from '../codec/bytes.js'
import { decodeValue, setOwn } from '../codec/value-decoder.js'
import { encodeValue } from '../codec/value-encoder.js'
import { KEY_BYTES } from '../crypto/backend.js'
import { deriveKey, tagged } from '../crypto/encryption/key-derivation.js'
import { checkPassword } from '../crypto/encryption/password-params.js'
import { seal, stretch, unseal } from '../crypto/encryption/symmetric.js'
import type { Plugin } from '../database/database.js'
import { NotYet } from '../database/engine/hooks.js'
import { fieldOf, type Id } from '../database/merge/compare.js'
import type { Version } from '../database/merge/version.js'

/** The secret that encrypted fields are kept under. Give one of the two. */
export interface EncryptionOptions {
  password?: string
  /** 32 random bytes. */
  key?: Uint8Array
}

/** Tells an encrypted value from one that was written before its field was declared encrypted. */
const PREFIX = tagged('field')

const isSealed = (value: unknown): value is Uint8Array =>
  value instanceof Uint8Array && equalBytes(value.subarray(0, PREFIX.length), PREFIX)

/** Keeps the fields that a collection declares `encrypted` from all who lack the secret, members of the database too. */
export function createEncryptionPlugin(options: EncryptionOptions): Plugin {
  const { password, key: given } = checkKnownOptions('options', options, ['password', 'key'])
  if (password !== undefined) checkPassword('password', password)
  if (password === undefined ? !(given instanceof Uint8Array && given.length === KEY_BYTES) : given !== undefined) {
    throw new PlaitError(
      'INVALID_ARGUMENT',
      `The encryption plugin takes either a password or a key of ${KEY_BYTES} bytes`,
    )
  }
  const secret = given && new Uint8Array(given)
  return {
    id: 'encryption',
    async setup(db) {
      const root = asBinary(db.address.root)
      const kdfParams = { salt: tagged('field salt', root), iterations: FORMAT.fieldKeyIterations }
      const key = deriveKey(secret ?? (await stretch(password as string, kdfParams)), 'field key', root)
      // A value opens only where it was written, so a writer without the secret cannot move it.
      const placeOf = (collection: string, id: Id, field: string): Uint8Array => encodeValue([collection, id, field])
      const open = (value: unknown, place: Uint8Array): Uint8Array | undefined =>
        isSealed(value) ? unseal(key, value.subarray(PREFIX.length), place) : undefined
      const wrongSecret = (collection: string, id: Id, field: string): PlaitError => {
        const message = `The field ${describe(field)} of ${describe(id)} in ${describe(collection)} does not open`
        return new PlaitError('WRONG_PASSWORD', `${message}. It has another secret, or is damaged`)
      }
      const proven = new Set<string>()
      /** The result of a search that had to wait. It is used once, by whoever waited. */
      const searched = new Map<string, PlaitError[]>()
      /** With a mistyped password, this device would go on to write values that no other can read. */
      const checkSecret = (collection: string): void => {
        const { encrypted } = db.codecOptionsOf(collection)
        if (encrypted.length === 0 || proven.has(collection)) return
        const failures = searched.get(collection) ?? []
        const take = (version: Version): boolean => {
          const { id, doc } = version.stored ?? version
          for (const field of encrypted.filter((name) => isSealed(fieldOf(doc, name)))) {
            if (open(doc[field], placeOf(collection, id, field))) proven.add(collection)
            else failures.push(wrongSecret(collection, id, field))
          }
          return !proven.has(collection) && failures.length < DATABASE.sealedValuesTried
        }
        const searching = searched.has(collection) || db.visit(collection, { reset: () => failures.splice(0), take })
        searched.delete(collection)
        if (isThenable(searching)) throw new NotYet(searching.then(() => searched.set(collection, failures)))
        if (failures.length > 0 && !proven.has(collection)) throw failures[0]
      }
      return {
        encrypts: true,
        readsOnlyEncrypted: true,
        async onCollectionCreate({ name }) {
          try {
            checkSecret(name)
          } catch (error) {
            if (!(error instanceof NotYet)) throw error
            await error.ready.then(() => checkSecret(name))
          }
        },
        onWrite(collection, doc, { id, encrypted }) {
          for (const field of encrypted.filter((name) => Object.hasOwn(doc, name))) {
            checkSecret(collection)
            proven.add(collection)
            const place = placeOf(collection, id, field)
            if (isSealed(doc[field])) {
              // It comes from the export of a device that lacks the plugin.
              if (open(doc[field], place)) continue
              throw wrongSecret(collection, id, field)
            }
            setOwn<unknown>(doc, field, concatBytes([PREFIX, seal(systemRuntime, key, encodeValue(doc[field]), place)]))
          }
        },
        onRead(collection, doc, { id, encrypted }) {
          for (const field of encrypted.filter((name) => isSealed(fieldOf(doc, name)))) {
            const plain = open(doc[field], placeOf(collection, id, field))
            if (!plain) throw wrongSecret(collection, id, field)
            setOwn(doc, field, decodeValue(plain))
          }
        },
      }
    },
  }
}
