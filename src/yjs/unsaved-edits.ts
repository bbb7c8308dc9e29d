// A page can be closed after any task, and neither signing nor IndexedDB need finish by then. `localStorage` is the one
// place that a page writes synchronously, so each edit is noted there before it is painted, until the log has it.
//
// 1. A note never changes. It is removed only once its edits are stored or refused, or the store is dropped.
// 2. Yjs takes an update twice with no harm. So any tab may store any note, and none needs to know whether its author
//    lives. A note's key says when it is overdue, and only spares tabs from doing each other's work.
// 3. A note is authenticated, and in a private store encrypted, under a key of the identity that would have signed its
//    edits. So nobody who lacks that identity can read a private edit, or have an edit signed by leaving a note.
import { PlaitError } from '../base/errors.js'
import { YJS } from '../base/limits.js'
import { jittered } from '../base/runtime.js'
import { asBinary, concatBytes, fromBinary, toBinary, toHex } from '../codec/bytes.js'
import { authenticate, tagged } from '../crypto/encryption/key-derivation.js'
import type { Identity } from '../crypto/identity/identity.js'
import { isSameSecret } from '../crypto/same-secret.js'
import type { ExtensionHost } from '../stores/replica.js'

const PURPOSE = 'yjs journal'
const WRITER_DIGITS = 16
const NONCE_BYTES = 8
const MAC_BYTES = 32

export interface Note {
  readonly key: string
  readonly update: Uint8Array
}

/** `localStorage` may be denied, full or damaged, so any use of it or its values may throw. The store works on. */
function unlessItFails<T>(use: () => T): T | undefined {
  try {
    return use()
  } catch {
    return undefined
  }
}

/** The edits to one store that the tabs of an origin have shown, and may not have stored. */
export class UnsavedEdits {
  readonly #replica: ExtensionHost
  readonly #area: Storage
  /** A note's key is this prefix, the writer, the time at which the note is overdue, and a nonce. */
  readonly #prefix: string
  /** The keys of the notes whose edits are in this tab's batcher, each with its size (0 for another tab's note). */
  readonly #held = new Map<string, number>()
  readonly #secrets = new Map<Identity, Uint8Array>()
  #characters = 0
  #isDropped = false

  private constructor(replica: ExtensionHost, area: Storage, database: string) {
    this.#replica = replica
    this.#area = area
    this.#prefix = `plaitdb-edits-1 ${JSON.stringify(database)} ${replica.log.manifest.cid} `
  }

  /** Only a store that is kept in IndexedDB, and is open in a page, has one. */
  static of(replica: ExtensionHost): UnsavedEdits | undefined {
    const database = replica.log.storage.indexedDbName
    const area = database === undefined ? undefined : unlessItFails(() => globalThis.localStorage)
    return area ? new UnsavedEdits(replica, area, database as string) : undefined
  }

  /** Notes edits that should be stored within `dueInMs`. Gives the key, or nothing if there is no room or no writer. */
  add(update: Uint8Array, dueInMs: number): string | undefined {
    const { membership, runtime } = this.#replica
    const writer = membership.holder('write')
    const room = YJS.noteCharacters - this.#characters
    if (!writer || this.#isDropped || update.length > room) return undefined
    // Notes have a due time because a tab cannot announce that it is closing: Chromium may end its process before
    // `pagehide` has any effect.
    const due = Math.ceil(runtime.now() + Math.min(dueInMs, YJS.noteDueMs))
    const nonce = toHex(runtime.randomBytes(NONCE_BYTES))
    const key = `${this.#prefix}${writer.id.slice(0, WRITER_DIGITS)} ${due} ${nonce}`
    const value = this.#seal(writer, update)
    if (key.length + value.length > room) return undefined
    try {
      this.#area.setItem(key, value)
    } catch {
      return undefined
    }
    this.#held.set(key, key.length + value.length)
    this.#characters += key.length + value.length
    return key
  }

  remove(keys: readonly string[]): void {
    for (const key of keys) {
      this.#characters -= this.#held.get(key) ?? 0
      this.#held.delete(key)
      unlessItFails(() => this.#area.removeItem(key))
    }
  }

  /** Takes over the notes of other tabs that this one may write. The caller must store and then remove them. */
  takeOver(): Note[] {
    return this.#othersKeys().flatMap((key) => {
      const value = unlessItFails(() => this.#area.getItem(key))
      if (typeof value !== 'string') return []
      this.#held.set(key, 0)
      const update = this.#open(this.#writerOf(key) as Identity, value)
      if (update) return [{ key, update }]
      this.remove([key])
      this.#replica.report(new PlaitError('DAMAGED', 'An edit that a closed tab left in localStorage is damaged'))
      return []
    })
  }

  /** Calls back whenever a note of another tab is overdue. Returns a function to stop. */
  watch(overdue: () => void): () => void {
    const { runtime } = this.#replica
    let next: { due: number; cancel(): void } | undefined
    const expect = (due: number): void => {
      if (!(due < (next?.due ?? Infinity))) return
      next?.cancel()
      // The jitter makes it unlikely that two tabs store the same note.
      const delayMs = Math.max(0, due - runtime.now()) + jittered(runtime, YJS.noteGraceMs)
      const cancel = runtime.setTimer(delayMs, () => {
        next = undefined
        const first = this.#firstDue()
        if (first <= due) overdue()
        else expect(first)
      })
      next = { due, cancel }
    }
    const watching = new AbortController()
    const { signal } = watching
    addEventListener('storage', ({ key, newValue }) => newValue && expect(this.#dueOf(key ?? '')), { signal })
    // A page gets no events while it is in the back/forward cache.
    addEventListener('pageshow', () => expect(this.#firstDue()), { signal })
    return () => {
      watching.abort()
      next?.cancel()
    }
  }

  /** The store is gone, so this tab notes nothing more. With `ofAllTabs`, the notes of every identity go too. */
  drop(ofAllTabs: boolean): void {
    this.#isDropped = true
    this.remove(ofAllTabs ? this.#keys() : [...this.#held.keys()])
  }

  #keys(): string[] {
    return (unlessItFails(() => Object.keys(this.#area)) ?? []).filter((key) => key.startsWith(this.#prefix))
  }

  #othersKeys(): string[] {
    return this.#keys().filter((key) => !this.#held.has(key) && this.#writerOf(key))
  }

  /**
   * The local identity that wrote a note, if it may still write. A revoked writer's note is left alone, since the
   * revocation may be undone.
   */
  #writerOf(key: string): Identity | undefined {
    const { membership, log } = this.#replica
    return membership.identities.find(
      ({ id, signer }) =>
        key.startsWith(id.slice(0, WRITER_DIGITS), this.#prefix.length) &&
        log.permissions.holds(signer.publicKey, 'write'),
    )
  }

  /** When a note is overdue, or `Infinity` if the key is not that of a note on this store. */
  #dueOf(key: string): number {
    return key.startsWith(this.#prefix) ? Number(key.slice(this.#prefix.length).split(' ')[1]) || 0 : Infinity
  }

  #firstDue(): number {
    return this.#othersKeys().reduce((first, key) => Math.min(first, this.#dueOf(key)), Infinity)
  }

  #secretOf(writer: Identity): Uint8Array {
    const secret = this.#secrets.get(writer) ?? writer.derive(PURPOSE, this.#replica.log.manifest.id)
    this.#secrets.set(writer, secret)
    return secret
  }

  #seal(writer: Identity, update: Uint8Array): string {
    const { keyring } = this.#replica.membership
    const secret = this.#secretOf(writer)
    const sealed = keyring
      ? keyring.sealUnder(secret, update, tagged(PURPOSE))
      : concatBytes([authenticate(secret, update), update])
    return btoa(toBinary(sealed))
  }

  #open(writer: Identity, value: string): Uint8Array | undefined {
    const { keyring } = this.#replica.membership
    const secret = this.#secretOf(writer)
    const sealed = unlessItFails(() => fromBinary(asBinary(atob(value))))
    if (!sealed) return undefined
    if (keyring) return keyring.openUnder(secret, sealed, tagged(PURPOSE))
    const update = sealed.subarray(MAC_BYTES)
    return isSameSecret(sealed.subarray(0, MAC_BYTES), authenticate(secret, update)) ? update : undefined
  }
}
