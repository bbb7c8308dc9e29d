import { isThenable, type MaybeAsync, runMaybeAsync } from '../../base/async/maybe-async.js'
import { ignore } from '../../base/async/waiting.js'
import { inOrder, type Placement } from '../../base/containers/topological-sort.js'
import { describe, PlaitError, toPlaitError } from '../../base/errors.js'
import { checkFunction, checkText, invalidArgument } from '../../base/options/arguments.js'
import { refuseMisspelling } from '../../base/options/spelling.js'
import { copy, type Document, type Id } from '../merge/compare.js'
import { asConditions } from '../query/filter.js'
import type { Filter, Update } from '../types.js'
import { checkList, takeDocument } from './input.js'

/** A call on a collection, after the `onBefore…` hooks. */
export interface Call {
  readonly collection: string
  readonly kind: 'query' | 'insert' | 'update' | 'delete'
  /** Such as `'findOne'`. */
  readonly method: string
  /** Where the documents come from. Only the present is the same for every caller. */
  readonly scope: 'present' | 'transaction' | 'past'
  /** Unset for an insert. */
  readonly filter?: Filter
  /** Everything else that the result depends on. */
  readonly options: Readonly<Document>
}

/** What `onWrite` and `onRead` know of a document. */
export interface DocumentContext {
  readonly id: Id
  /** The fields that the collection keeps encrypted. */
  readonly encrypted: readonly string[]
  /** For `onWrite`, a copy of the document as it is stored now, if there is one. */
  readonly stored?: Document
}

/** The hooks of `PluginHooks`, the public interface in database.ts, which describes each. */
const NAMES = [
  ...(['onInit', 'onCollectionCreate', 'onWrite', 'onRead', 'onChange', 'around'] as const),
  ...(['Insert', 'Update', 'Delete', 'Query'] as const).flatMap(
    (kind) => [`onBefore${kind}`, `onAfter${kind}`] as const,
  ),
]

const ON_NAMES = NAMES.filter((name) => name.startsWith('on'))

type Name = (typeof NAMES)[number]
type HookSet = Partial<Record<Name | 'encrypts' | 'readsOnlyEncrypted', unknown>>
type PluginName = { readonly id?: string; readonly name?: string }

interface Hook {
  /** Such as `onInit of the plugin "cache"`. */
  readonly label: string
  run(...args: unknown[]): unknown
}

export const idOf = (plugin: PluginName): string => checkText('The id or name of a plugin', plugin.id ?? plugin.name)

export function orderPlugins<Plugin extends PluginName & Placement>(plugins: readonly Plugin[]): Plugin[] {
  for (const plugin of checkList('plugins', plugins)) {
    if (typeof plugin !== 'object' || plugin === null) throw invalidArgument('A plugin', 'an object', plugin)
  }
  return inOrder('plugin', plugins, idOf)
}

const failure = (label: string, error: unknown): PlaitError => toPlaitError(error, 'PLUGIN_FAILED', `${label} failed`)

/** Thrown by a hook that cannot wait, but must read pages first, or by an upsert that a peer has overtaken. The write is tried again once `ready` has settled. */
export class NotYet extends PlaitError {
  readonly ready: PromiseLike<unknown>

  constructor(ready: PromiseLike<unknown>) {
    super('PLUGIN_FAILED', 'A plugin has yet to read some documents')
    this.ready = ready
  }
}

/** The hooks of a database's plugins, in order. */
export class Hooks {
  /** Some plugin looks after encrypted fields. */
  encrypts = false
  /** Some plugin's `onRead` may change fields that are not encrypted. */
  readsAnyField = false
  readonly #byName = new Map<Name, Hook[]>()
  readonly #report: (error: PlaitError) => void

  constructor(report: (error: PlaitError) => void) {
    this.#report = report
  }

  /** Adds the hooks of the next plugin: those that its `setup` makes for `db`, or else its own. */
  async add<Db>(plugin: PluginName & HookSet & { setup?(db: Db): unknown }, db: Db): Promise<void> {
    const id = describe(idOf(plugin))
    let hooks: HookSet
    try {
      hooks = (await plugin.setup?.(db)) ?? plugin
    } catch (error) {
      throw failure(`setup of the plugin ${id}`, error)
    }
    refuseMisspelling(`The plugin ${id}`, hooks, ON_NAMES)
    this.encrypts ||= hooks.encrypts === true
    this.readsAnyField ||= hooks.onRead !== undefined && hooks.readsOnlyEncrypted !== true
    for (const name of NAMES.filter((name) => hooks[name] !== undefined)) {
      const label = `${name} of the plugin ${id}`
      checkFunction(label, hooks[name])
      const hook = { label, run: (hooks[name] as Hook['run']).bind(hooks) }
      // `onRead` undoes `onWrite`, so it runs in the reverse order.
      this.#byName.set(name, name === 'onRead' ? [hook, ...this.#of(name)] : [...this.#of(name), hook])
    }
  }

  get mayDelayWrites(): boolean {
    return this.has('onBeforeInsert') || this.has('onBeforeUpdate') || this.has('onBeforeDelete') || this.has('around')
  }

  has(name: Name): boolean {
    return this.#byName.has(name)
  }

  /** Waits for each hook in turn. */
  async start(name: 'onInit' | 'onCollectionCreate', opened: object): Promise<void> {
    await runMaybeAsync(this.#pass(name, undefined, () => [opened]))
  }

  *beforeInsert(collection: string, doc: Document): MaybeAsync<Document> {
    const result = yield* this.#pass('onBeforeInsert', doc, (current) => [collection, current])
    return takeDocument('The result of onBeforeInsert', result)
  }

  /** The filter and the update are copied for `onAfterUpdate` too, since the caller may change them before it runs. */
  *beforeUpdate(collection: string, filter: Filter, update: Update): MaybeAsync<[Filter, Update]> {
    if (!this.has('onBeforeUpdate') && !this.has('onAfterUpdate')) return [filter, update]
    const given: [Filter, Update] = [asConditions(copy(filter)), copy(update)]
    const result = yield* this.#pass('onBeforeUpdate', given, (pair) => [collection, asConditions(pair[0]), pair[1]])
    if (!Array.isArray(result)) throw invalidArgument('The result of onBeforeUpdate', '[filter, update]', result)
    return result
  }

  /** The filter of a query or a delete. As for an update, it is copied for the hook that runs afterwards too. */
  *filterFor(kind: 'query' | 'delete', collection: string, filter: Filter): MaybeAsync<Filter> {
    const before = kind === 'query' ? 'onBeforeQuery' : 'onBeforeDelete'
    if (!this.has(before) && !this.has(kind === 'query' ? 'onAfterQuery' : 'onAfterDelete')) return filter
    return yield* this.#pass<Filter>(before, asConditions(copy(filter)), (given) => [collection, asConditions(given)])
  }

  *afterQuery(collection: string, filter: Filter, found: Document[]): MaybeAsync<Document[]> {
    const docs = yield* this.#pass('onAfterQuery', found, (current) => [collection, asConditions(filter), current])
    if (!Array.isArray(docs)) throw invalidArgument('The result of onAfterQuery', 'an array of documents', docs)
    return docs
  }

  /** Runs hooks for something that has already happened, so a failure only goes to the `error` event. */
  tell(name: Name, argumentsOf: () => unknown[]): void {
    for (const { label, run } of this.#of(name)) {
      const failed = (error: unknown): void => this.#report(failure(label, error))
      try {
        const result = run(...argumentsOf())
        if (isThenable(result)) result.then(ignore, failed)
      } catch (error) {
        failed(error)
      }
    }
  }

  /** The hooks may change `doc`. */
  convert(name: 'onWrite' | 'onRead', collection: string, doc: Document, context: DocumentContext): Document {
    let current = doc
    for (const { label, run } of this.#of(name)) {
      try {
        const result = run(collection, current, context) ?? current
        if (isThenable(result)) {
          result.then(ignore, ignore)
          throw new Error('it cannot wait, but it returned a promise')
        }
        current = takeDocument(`The result of ${label}`, result)
      } catch (error) {
        throw failure(`For the document ${describe(context.id)} in ${describe(collection)}, ${label}`, error)
      }
    }
    return current
  }

  /** The first plugin is outermost. */
  around<T>(callOf: () => Call, core: () => T | Promise<T>): T | Promise<T> {
    const hooks = this.#of('around')
    if (hooks.length === 0) return core()
    const call = callOf()
    const enter = async (at: number): Promise<unknown> => {
      if (at === hooks.length) return core()
      try {
        return await hooks[at].run(call, () => enter(at + 1))
      } catch (error) {
        throw failure(hooks[at].label, error)
      }
    }
    return enter(0) as Promise<T>
  }

  /** Hands a value from each hook to the next. `argumentsOf` gives what a hook is called with. */
  *#pass<Value>(name: Name, value: Value, argumentsOf: (value: Value) => unknown[]): MaybeAsync<Value> {
    let current = value
    for (const { label, run } of this.#of(name)) {
      try {
        current = (yield run(...argumentsOf(current))) ?? current
      } catch (error) {
        throw failure(label, error)
      }
    }
    return current
  }

  #of(name: Name): Hook[] {
    return this.#byName.get(name) ?? []
  }
}
