import { describe, PlaitError, toPlaitError } from '../../base/errors.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import type { Upgrade } from '../collection-options.js'
import { applied } from '../merge/apply-op.js'
import { copy, type Document, fieldOf, type Id, isSame, type Path } from '../merge/compare.js'
import { fieldsOf, type Op, VERSION_FIELD, WHOLE } from '../merge/ops.js'
import { Version } from '../merge/version.js'
import type { Hooks } from './hooks.js'
import { takeDocument } from './input.js'

/** What decides how a collection's documents are read. */
export interface CodecOptions {
  readonly collection: string
  readonly primaryKey: string
  /** Some documents may have their id in another field. */
  readonly isMixed: boolean
  readonly encrypted: readonly string[]
  readonly upgrades: readonly Upgrade[]
  readonly hooks: Hooks
}

/** The assignments that turn one object into another. They are narrow, so that they overwrite few edits of others. */
function difference(from: Document, to: Document, within: Path = WHOLE): Op[] {
  return [...new Set([...Object.keys(from), ...Object.keys(to)])].flatMap((name): Op[] => {
    const [was, is, path] = [fieldOf(from, name), fieldOf(to, name), [...within, name]]
    if (isPlainObject(was) && isPlainObject(is)) return difference(was, is, path)
    if (isSame(was, is)) return []
    return [is === undefined ? ['unset', path] : ['set', path, is]]
  })
}

export function versionOf(doc: Document): number {
  const version = fieldOf(doc, VERSION_FIELD) ?? 0
  return Number.isSafeInteger(version) && (version as number) >= 0 ? (version as number) : Infinity
}

/** Converts between documents as they are stored and as the app sees them, through plugins and upgrades. */
export class DocumentCodec {
  readonly options: CodecOptions
  /** Documents that a plugin failed on. They are read as they are stored, and cannot be handed out. */
  readonly #unreadable = new WeakMap<Version, PlaitError>()
  /** Documents that an upgrade failed on. They are read at the version they have. */
  readonly #outdated = new WeakMap<Version, PlaitError>()
  readonly #converts: boolean

  constructor(options: CodecOptions) {
    this.options = options
    this.#converts = options.isMixed || options.upgrades.length > 0 || options.hooks.has('onRead')
  }

  /** Whether operations are logged as the app gives them, on documents that it sees as they are stored. */
  get isPlain(): boolean {
    return !this.#converts && !this.options.hooks.has('onWrite') && this.options.encrypted.length === 0
  }

  read(stored: Version | undefined): Version | undefined {
    if (!stored || !this.#converts) return stored
    const version: Version = new Version(stored.id, stored.place, () => this.#open(version, stored), stored)
    return version
  }

  whyUnreadable(version: Version): PlaitError | undefined {
    return version.stored && version.doc && this.#unreadable.get(version)
  }

  /** The document, which must be copied before anyone else gets it. */
  docOf(version: Version): Document {
    const failure = this.whyUnreadable(version)
    if (failure) throw failure
    return version.doc
  }

  whyOutdated(version: Version): PlaitError | undefined {
    return version.doc && this.#outdated.get(version)
  }

  /** A stored document after the `onRead` hooks, before any upgrade. */
  decode(id: Id, stored: Document): Document {
    const { collection, primaryKey, encrypted, hooks } = this.options
    const doc = hooks.has('onRead') ? hooks.convert('onRead', collection, copy(stored), { id, encrypted }) : stored
    return Object.hasOwn(doc, primaryKey) ? this.#keyed(doc, stored, 'A plugin') : { [primaryKey]: id, ...doc }
  }

  /** What to store for a whole document, which takes the place of `stored`. */
  encode(id: Id, doc: Document, stored?: Document): Document {
    const { encrypted, hooks } = this.options
    this.#checkEncryptable(encrypted.filter((field) => Object.hasOwn(doc, field) || Object.hasOwn(stored ?? {}, field)))
    return hooks.has('onWrite') ? this.#written(id, doc, stored) : doc
  }

  /** The document at each later version. */
  upgradesOf(id: Id, doc: Document): Document[] {
    const { collection, upgrades } = this.options
    const steps: Document[] = []
    for (let from = versionOf(doc); from < upgrades.length; from++) {
      const name = `The upgrade of ${describe(id)} in ${describe(collection)} to version ${from + 1}`
      try {
        const next = takeDocument(`${name}: its result`, upgrades[from](copy(steps.at(-1) ?? doc)))
        steps.push({ ...this.#keyed(next, doc, name), [VERSION_FIELD]: from + 1 })
      } catch (error) {
        throw toPlaitError(error, 'MIGRATION_FAILED', `${name} failed`)
      }
    }
    return steps
  }

  /**
   * The operations to log for an update. `ops` turn `version` into `after` as the app sees them; the result does the
   * same to the stored document.
   */
  opsFor(version: Version, ops: readonly Op[], after: Document): readonly Op[] {
    const { id } = version
    const stored = (version.stored ?? version).doc
    if (versionOf(stored) >= this.options.upgrades.length || this.whyOutdated(version)) {
      return this.#translate(id, stored, version.doc, ops, after)
    }
    // The stored document is at an older version. Logging its upgrade would overwrite concurrent edits by older apps,
    // so the upgrade is left out if the app would see the same result without it.
    const old = this.decode(id, stored)
    const edited = applied(old, ops) as Document
    const upgraded = new Set(difference(old, version.doc).flatMap(fieldsOf))
    const isApart = !ops.flatMap(fieldsOf).some((field) => upgraded.has(field))
    if (isApart && this.#upgradesTo(id, edited, after)) return this.#translate(id, stored, old, ops, edited)
    const upgrade = this.upgradeOps(version)
    return upgrade.concat(this.#translate(id, applied(stored, upgrade) as Document, version.doc, ops, after))
  }

  /** One `upgrade` operation for each version, so that devices which upgrade to different versions agree. */
  upgradeOps(version: Version): Op[] {
    const { id } = version
    let stored = (version.stored ?? version).doc
    let seen = this.decode(id, stored)
    return this.upgradesOf(id, seen).map((next) => {
      const parts = this.#translate(id, stored, seen, difference(seen, next), next)
      const op: Op = ['upgrade', WHOLE, versionOf(seen), parts]
      stored = applied(stored, parts) as Document
      seen = next
      return op
    })
  }

  /** What to log for an upsert that makes `after`. If another device makes it too, both sets of operations count. */
  opsForNew(id: Id, start: Document, ops: readonly Op[], after: Document): Op[] {
    const whole = this.encode(id, after)
    const touched = new Set(ops.flatMap(fieldsOf))
    const opaque = this.#opaque([after, whole])
    const fields = Object.entries(whole).flatMap(([name, value]) => {
      if (!touched.has(name)) return [[name, value]]
      return opaque.has(name) || !Object.hasOwn(start, name) ? [] : [[name, start[name]]]
    })
    const stored = Object.fromEntries(fields) as Document
    return [['ensure', WHOLE, stored], ...reconciled(stored, ops, opaque, whole)]
  }

  #upgradesTo(id: Id, doc: Document, wanted: Document): boolean {
    try {
      return difference(this.upgradesOf(id, doc).at(-1) ?? doc, wanted).length === 0
    } catch {
      return false
    }
  }

  #translate(id: Id, stored: Document, before: Document, ops: readonly Op[], after: Document): readonly Op[] {
    const { encrypted, hooks } = this.options
    if (encrypted.length > 0) this.#checkEncryptable(ops.flatMap(fieldsOf).filter((field) => encrypted.includes(field)))
    if (!hooks.has('onWrite')) return ops
    const wanted = this.#written(id, after, stored)
    const named = new Set(ops.flatMap(fieldsOf))
    const opaque = this.#opaque([before, stored], [after, wanted])
    // As with plain fields, an update overwrites the encrypted ones that it names, even with the same value, and no
    // others.
    const logged = reconciled(stored, ops, opaque, wanted).filter(([, [field]]) => !encrypted.includes(field))
    for (const field of encrypted.filter((name) => named.has(name))) {
      logged.push(Object.hasOwn(wanted, field) ? ['set', [field], wanted[field]] : ['unset', [field]])
    }
    return logged
  }

  #written(id: Id, doc: Document, stored: Document | undefined): Document {
    const { collection, encrypted, hooks } = this.options
    const converted = hooks.convert('onWrite', collection, copy(doc), { id, encrypted, stored: copy(stored) })
    return this.#keyed(converted, doc, 'A plugin')
  }

  /**
   * The fields whose stored form differs from what the app sees. An operation such as `inc` would not apply to the
   * stored value, or would reveal a secret in the log.
   */
  #opaque(...pairs: [seen: Document, stored: Document][]): Set<string> {
    const differing = pairs.flatMap(([seen, stored]) => difference(seen, stored).map(([, path]) => path[0]))
    return new Set([...this.options.encrypted, ...differing])
  }

  #checkEncryptable([field]: readonly string[]): void {
    if (field === undefined || this.options.hooks.encrypts) return
    const message = `The field ${describe(field)} of ${describe(this.options.collection)} is encrypted`
    throw new PlaitError('ACCESS_DENIED', `${message}. Open the database with the encryption plugin to write it`)
  }

  /** `doc` with the primary key of `original`. */
  #keyed(doc: Document, original: Document, who: string): Document {
    const { primaryKey } = this.options
    const [was, is] = [fieldOf(original, primaryKey), fieldOf(doc, primaryKey)]
    if (was === undefined || isSame(was, is)) return doc
    if (is === undefined) return { [primaryKey]: was, ...doc }
    throw new PlaitError('INVALID_DOCUMENT', `${who} changed the primary key ${describe(primaryKey)}, which must stay`)
  }

  #open(version: Version, { id, doc: stored }: Version): Document {
    let doc: Document | undefined
    try {
      doc = this.decode(id, stored)
      return this.upgradesOf(id, doc).at(-1) ?? doc
    } catch (error) {
      ;(doc ? this.#outdated : this.#unreadable).set(version, error as PlaitError)
      return doc ?? stored
    }
  }
}

/** Those of the operations that are on plain fields, and then assignments for whatever still differs. */
function reconciled(stored: Document, ops: readonly Op[], opaque: ReadonlySet<string>, wanted: Document): Op[] {
  const kept = ops.filter((op) => !fieldsOf(op).some((field) => opaque.has(field)))
  return kept.concat(difference(applied(stored, kept) as Document, wanted))
}
