import { isThenable, type MaybeAsync, runMaybeAsync } from '../../base/async/maybe-async.js'
import { ignore } from '../../base/async/waiting.js'
import { inOrder } from '../../base/containers/dependency-order.js'
import { describe, type PlaitError, toPlaitError } from '../../base/errors.js'
import { checkFunction, checkText, invalidArgument } from '../../base/options/arguments.js'
import { refuseMisspelling } from '../../base/options/spelling.js'
import type { Database } from '../database.js'
import { checkList, takeDocument } from '../engine/input.js'
import type { Document } from '../merge/values.js'
import type { Call, DocumentContext, Plugin, PluginHooks } from './plugin.js'

type Name = Exclude<keyof PluginHooks, 'encrypts'>
type Arguments<N extends Name> = Parameters<NonNullable<PluginHooks[N]>>

interface Hook {
  /** Such as `onInit of the plugin "cache"`. */
  readonly label: string
  run(...args: unknown[]): unknown
}

const NAMES = [
  ...['onInit', 'onCollectionCreate', 'onWrite', 'onRead', 'onChange', 'around'],
  ...['Insert', 'Update', 'Delete', 'Query'].flatMap((kind) => [`onBefore${kind}`, `onAfter${kind}`]),
] as Name[]

export const idOf = (plugin: Plugin): string => checkText('The id or name of a plugin', plugin.id ?? plugin.name)

export function orderPlugins(plugins: unknown): Plugin[] {
  for (const plugin of checkList('plugins', plugins as Plugin[])) {
    if (typeof plugin !== 'object' || plugin === null) throw invalidArgument('A plugin', 'an object', plugin)
  }
  return inOrder('plugin', plugins as Plugin[], idOf)
}

const failure = (label: string, error: unknown): PlaitError => toPlaitError(error, 'PLUGIN_FAILED', `${label} failed`)

/** The hooks of a database's plugins, in order. */
export class Hooks {
  /** Some plugin looks after encrypted fields. */
  encrypts = false
  readonly #byName = new Map<Name, Hook[]>()
  readonly #report: (error: PlaitError) => void

  constructor(report: (error: PlaitError) => void) {
    this.#report = report
  }

  static async setUp(plugins: readonly Plugin[], db: Database, report: (error: PlaitError) => void): Promise<Hooks> {
    const all = new Hooks(report)
    for (const plugin of plugins) {
      const labelOf = (name: string): string => `${name} of the plugin ${describe(idOf(plugin))}`
      let hooks: PluginHooks
      try {
        hooks = (await plugin.setup?.(db)) ?? plugin
      } catch (error) {
        throw failure(labelOf('setup'), error)
      }
      refuseMisspelling(
        `The plugin ${describe(idOf(plugin))}`,
        hooks,
        NAMES.filter((name) => name.startsWith('on')),
      )
      all.encrypts ||= hooks.encrypts === true
      for (const name of NAMES) {
        const hook = hooks[name] as Hook['run'] | undefined
        if (hook === undefined) continue
        checkFunction(labelOf(name), hook)
        all.#byName.set(name, [...all.#of(name), { label: labelOf(name), run: hook.bind(hooks) }])
      }
    }
    all.#of('onRead').reverse()
    return all
  }

  get mayDelayWrites(): boolean {
    return this.has('onBeforeInsert') || this.has('onBeforeUpdate') || this.has('onBeforeDelete') || this.has('around')
  }

  has(name: Name): boolean {
    return this.#byName.has(name)
  }

  /** Hands a value from each hook to the next. `argumentsOf` gives what a hook is called with. */
  *pass<N extends Name, Value>(name: N, value: Value, argumentsOf: (value: Value) => Arguments<N>): MaybeAsync<Value> {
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

  /** Waits for each hook in turn. */
  async start<N extends 'onInit' | 'onCollectionCreate'>(name: N, ...args: Arguments<N>): Promise<void> {
    await runMaybeAsync(this.pass(name, undefined, () => args))
  }

  /** Runs hooks for something that has already happened, so a failure only goes to the `error` event. */
  tell<N extends Name>(name: N, argumentsOf: () => Arguments<N>): void {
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

  #of(name: Name): Hook[] {
    return this.#byName.get(name) ?? []
  }
}
