import { checkKnownOptions } from '../base/arguments.js'
import { describe, PlaitError } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'
import { systemRuntime } from '../base/runtime.js'
import { concatBytes, equalBytes } from '../codec/bytes.js'
import { decodeValue, setOwn } from '../codec/value-decoder.js'
import { encodeValue } from '../codec/value-encoder.js'
import { KEY_BYTES } from '../crypto/backend.js'
import { checkPassword, stretch } from '../crypto/password.js'
import { deriveKey, seal, tagged, unseal } from '../crypto/sealing.js'
import { fieldOf, type Id } from '../database/merge/values.js'
import type { Plugin } from '../database/plugin.js'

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
      const { root } = db.address
      const stretching = { salt: tagged('field salt', root), iterations: FORMAT.fieldKeyIterations }
      const key = deriveKey(secret ?? (await stretch(password as string, stretching)), 'field key', root)
      // A value opens only where it was written, so a writer without the secret cannot move it.
      const placeOf = (collection: string, id: Id, field: string): Uint8Array => encodeValue([collection, id, field])
      const open = (value: unknown, place: Uint8Array): Uint8Array | undefined =>
        isSealed(value) ? unseal(key, value.subarray(PREFIX.length), place) : undefined
      /** For each collection, true once the secret has proved right, and until then why it seems wrong. */
      const verdicts = new Map<string, true | PlaitError>()
      return {
        encrypts: true,
        // With a mistyped password, this device would go on to write values that no other can read.
        async onCollectionCreate(collection) {
          const { name } = collection
          if (db.readingOf(name).encrypted.length === 0) return
          await collection.count(() => verdicts.get(name) === true, { limit: 1 })
          const verdict = verdicts.get(name)
          if (verdict instanceof PlaitError) throw verdict
        },
        onWrite(collection, doc, { id, encrypted, stored = {} }) {
          for (const field of encrypted.filter((name) => Object.hasOwn(doc, name))) {
            const [place, plain, kept] = [
              placeOf(collection, id, field),
              encodeValue(doc[field]),
              fieldOf(stored, field),
            ]
            const earlier = open(kept, place)
            // Sealing it anew would overwrite an edit that another device has made to it meanwhile.
            const isUnchanged = earlier && equalBytes(earlier, plain)
            setOwn(doc, field, isUnchanged ? kept : concatBytes([PREFIX, seal(systemRuntime, key, plain, place)]))
          }
        },
        onRead(collection, doc, { id, encrypted }) {
          for (const field of encrypted.filter((name) => isSealed(fieldOf(doc, name)))) {
            const plain = open(doc[field], placeOf(collection, id, field))
            if (!plain) {
              const message = `The field ${describe(field)} of ${describe(id)} in ${describe(collection)} does not open`
              const error = new PlaitError('WRONG_PASSWORD', `${message}. It has another secret, or is damaged`)
              if (!verdicts.has(collection)) verdicts.set(collection, error)
              throw error
            }
            verdicts.set(collection, true)
            setOwn(doc, field, decodeValue(plain))
          }
        },
      }
    },
  }
}
