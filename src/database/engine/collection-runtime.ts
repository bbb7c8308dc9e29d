import { describe, PlaitError } from '../../base/errors.js'
import { type CollectionSettings, DEFAULTS, parseIndex } from '../collection-options.js'
import type { Definition } from '../merge/changeset.js'
import type { CollectionState } from '../merge/collection-state.js'
import { isSame } from '../merge/compare.js'
import type { DocumentDelta } from '../merge/database-view.js'
import { VERSION_FIELD } from '../merge/ops.js'
import type { Version } from '../merge/version.js'
import { DocumentTable, type IndexLayout } from '../query/document-table.js'
import { LiveQueries } from '../query/live-queries.js'
import { type CodecOptions, DocumentCodec } from './document-codec.js'
import type { Hooks } from './hooks.js'

export const TIMESTAMPS = ['createdAt', 'updatedAt']

export interface CollectionRuntimeContext {
  readonly hooks: Hooks
  collectionStateOf(collection: string): CollectionState | undefined
}

/** What this device keeps of one collection beside the view: its settings, table and live queries. */
export class CollectionRuntime {
  readonly name: string
  readonly live = new LiveQueries(() => this.table)
  settings = DEFAULTS
  codec: DocumentCodec
  layout: IndexLayout
  readonly #context: CollectionRuntimeContext
  #table: DocumentTable | undefined
  /** The primary key that the app has come to rely on, whatever other devices do. */
  #usedKey: string | undefined

  constructor(name: string, context: CollectionRuntimeContext) {
    this.name = name
    this.#context = context
    this.codec = new DocumentCodec(this.#codecOptions())
    this.layout = this.#layout()
  }

  get primaryKey(): string {
    return this.codec.options.primaryKey
  }

  /** The fields that the collection fills in. */
  get managed(): string[] {
    return [this.primaryKey, VERSION_FIELD, ...(this.settings.timestamps ? TIMESTAMPS : [])]
  }

  /** Whether the log lists the collection. */
  get exists(): boolean {
    return this.#collectionState !== undefined
  }

  get table(): DocumentTable {
    if (!this.#table) {
      this.#table = new DocumentTable(() => this.layout)
      for (const { id, version } of this.#collectionState?.docHistories.values() ?? [])
        this.#table.put(id, this.codec.read(version))
    }
    return this.#table
  }

  /** The definition to write to the log, unless the log has it already. Writing a document fixes the primary key. */
  definition(writesDocuments: boolean): Definition | undefined {
    const { primaryKey, encrypted } = this.codec.options
    const collectionState = this.#collectionState
    if (writesDocuments) this.#usedKey = primaryKey
    const logged = collectionState?.effectiveDefinition
    const key = writesDocuments || this.settings.primaryKey !== undefined || logged?.primaryKey ? primaryKey : null
    const hasKey = key === null || key === logged?.primaryKey || (logged?.isMixed && logged.primaryKey !== undefined)
    if (collectionState?.isDefined && hasKey && encrypted.length === logged?.encrypted.length) return undefined
    return [this.name, key, encrypted]
  }

  /** Throws for settings that would misread the collection, or leave a field unprotected. */
  check(settings: CollectionSettings): void {
    const { primaryKey: loggedKey, isMixed } = this.#collectionState?.effectiveDefinition ?? {}
    const name = describe(this.name)
    const isNewKey = settings.primaryKey !== this.settings.primaryKey
    if (isNewKey && loggedKey !== undefined && !isMixed && settings.primaryKey !== loggedKey) {
      const message = `The primary key of ${name} is ${describe(loggedKey)}, not ${describe(settings.primaryKey)}`
      throw new PlaitError('TYPE_MISMATCH', `${message}. To change it, copy the documents to a new collection`)
    }
    if (settings.encrypted.length > 0 && !this.#context.hooks.encrypts) {
      const hint = "Open the database with createEncryptionPlugin from 'plaitdb/plugins'"
      throw new PlaitError('INVALID_ARGUMENT', `${name} has encrypted fields, but no plugin encrypts. ${hint}`)
    }
    if (settings.encrypted.includes(settings.primaryKey ?? this.primaryKey)) {
      throw new PlaitError(
        'INVALID_ARGUMENT',
        `The primary key of ${name} cannot be encrypted: the log names documents by it`,
      )
    }
  }

  configure(settings: CollectionSettings): void {
    this.settings = settings
    this.refresh()
    this.layout = this.#layout()
  }

  /** After this device has dropped it. */
  reset(): void {
    this.#usedKey = undefined
    this.configure(DEFAULTS)
  }

  /** Rebuilds the codec and discards the table if the `CodecOptions` have changed. Returns whether they have. */
  refresh(): boolean {
    const [was, is] = [this.codec.options, this.#codecOptions()]
    const isAlike = was.hooks === is.hooks && was.upgrades === is.upgrades && was.isMixed === is.isMixed
    if (isAlike && was.primaryKey === is.primaryKey && isSame(was.encrypted, is.encrypted)) return false
    this.codec = new DocumentCodec(is)
    this.layout = this.#layout()
    this.#table = undefined
    this.live.invalidate()
    return true
  }

  /** Applies a delta to the table and the live queries. Returns the new version, as the app sees it. */
  reindex({ id, after }: DocumentDelta): Version | undefined {
    const version = this.codec.read(after)
    if (this.#table) {
      const before = this.#table.versions.get(id)
      this.#table.put(id, version)
      this.live.take(id, before, version)
    }
    return version
  }

  /** Ends the live queries and frees the memory. */
  release(): void {
    this.live.close()
    this.#table = undefined
  }

  get #collectionState(): CollectionState | undefined {
    const collectionState = this.#context.collectionStateOf(this.name)
    return collectionState?.exists ? collectionState : undefined
  }

  #codecOptions(): CodecOptions {
    const { settings } = this
    const effectiveDefinition = this.#collectionState?.effectiveDefinition
    this.#usedKey ??= effectiveDefinition?.primaryKey
    const primaryKey = settings.primaryKey ?? this.#usedKey ?? '_id'
    const declared = this.#context.collectionStateOf(this.name)?.effectiveDefinition.encrypted ?? []
    return {
      collection: this.name,
      primaryKey,
      isMixed: Boolean(effectiveDefinition?.isMixed) || primaryKey !== (effectiveDefinition?.primaryKey ?? primaryKey),
      encrypted: [...new Set([...settings.encrypted, ...declared])],
      upgrades: settings.upgrades,
      hooks: this.#context.hooks,
    }
  }

  #layout(): IndexLayout {
    const { primaryKey, isMixed } = this.codec.options
    const { indexes, nocase } = this.settings
    const byKey = isMixed || nocase ? [parseIndex([primaryKey], { unique: false, nocase })] : []
    return { idField: isMixed ? undefined : primaryKey, indexes: [...indexes, ...byKey] }
  }
}
