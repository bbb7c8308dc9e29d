import { describe, PlaitError } from '../../base/errors.js'
import { DEFAULTS, parseIndex, type Settings } from '../collection-options.js'
import type { Hooks } from '../hooks/hooks.js'
import type { Definition } from '../merge/changeset.js'
import type { CollectionState } from '../merge/collection-state.js'
import type { DocumentDelta } from '../merge/database-view.js'
import { VERSION_FIELD } from '../merge/ops.js'
import { isSame } from '../merge/values.js'
import type { Version } from '../merge/version.js'
import { LiveQueries } from '../query/live-queries.js'
import { type Layout, Table } from '../query/table.js'
import { DocumentCodec, type ReadOptions } from './document-codec.js'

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
  layout: Layout
  readonly #context: CollectionRuntimeContext
  #table: Table | undefined
  /** The primary key that the app has come to rely on, whatever other devices do. */
  #usedKey: string | undefined

  constructor(name: string, context: CollectionRuntimeContext) {
    this.name = name
    this.#context = context
    this.codec = new DocumentCodec(this.#reading())
    this.layout = this.#layout()
  }

  get primaryKey(): string {
    return this.codec.reading.primaryKey
  }

  /** The fields that the collection fills in. */
  get managed(): string[] {
    return [this.primaryKey, VERSION_FIELD, ...(this.settings.timestamps ? TIMESTAMPS : [])]
  }

  /** Whether the log lists the collection. */
  get exists(): boolean {
    return this.#collectionState !== undefined
  }

  get table(): Table {
    if (!this.#table) {
      this.#table = new Table(() => this.layout)
      for (const { id, version } of this.#collectionState?.docHistories.values() ?? [])
        this.#table.put(id, this.codec.read(version))
    }
    return this.#table
  }

  /** The definition to write to the log, unless the log has it already. Writing a document fixes the primary key. */
  definition(writesDocuments: boolean): Definition | undefined {
    const { primaryKey, encrypted } = this.codec.reading
    const collectionState = this.#collectionState
    if (writesDocuments) this.#usedKey = primaryKey
    const key =
      writesDocuments || this.settings.primaryKey !== undefined || collectionState?.effectiveDefinition.primaryKey
        ? primaryKey
        : null
    if (collectionState?.isDefined) {
      const { effectiveDefinition } = collectionState
      const hasKey =
        key === null ||
        key === effectiveDefinition.primaryKey ||
        (effectiveDefinition.isMixed && effectiveDefinition.primaryKey !== undefined)
      if (hasKey && encrypted.length === effectiveDefinition.encrypted.length) return undefined
    }
    return [this.name, key, encrypted]
  }

  /** Throws for settings that would misread the collection, or leave a field unprotected. */
  check(settings: Settings): void {
    const effectiveDefinition = this.#collectionState?.effectiveDefinition
    const name = describe(this.name)
    const isNewKey = settings.primaryKey !== this.settings.primaryKey
    if (
      isNewKey &&
      effectiveDefinition?.primaryKey !== undefined &&
      !effectiveDefinition.isMixed &&
      settings.primaryKey !== effectiveDefinition.primaryKey
    ) {
      const message = `The primary key of ${name} is ${describe(effectiveDefinition.primaryKey)}, not ${describe(settings.primaryKey)}`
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

  configure(settings: Settings): void {
    this.settings = settings
    this.refresh()
    this.layout = this.#layout()
  }

  /** After this device has dropped it. */
  reset(): void {
    this.#usedKey = undefined
    this.configure(DEFAULTS)
  }

  /** Rebuilds the codec and discards the table if the `ReadOptions` have changed. Returns whether they have. */
  refresh(): boolean {
    const [was, is] = [this.codec.reading, this.#reading()]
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

  #reading(): ReadOptions {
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

  #layout(): Layout {
    const { primaryKey, isMixed } = this.codec.reading
    const { indexes, nocase } = this.settings
    const byKey = isMixed || nocase ? [parseIndex([primaryKey], { unique: false, nocase })] : []
    return { idField: isMixed ? undefined : primaryKey, indexes: [...indexes, ...byKey] }
  }
}
