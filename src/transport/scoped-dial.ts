import type { Hash } from '../codec/cid.js'
import type { Scope } from '../sync/sync-manager.js'
import type { Network } from './network.js'
import type { Target } from './target.js'

/**
 * Dials a target for the logs in `scope` only, unless a connection to it carries `log`, which is one of them, already.
 * Returns a function that puts the connection back as it was.
 */
export function dialFor(
  network: Network,
  target: Target,
  log: Hash,
  scope: NonNullable<Scope> = new Set([log]),
): () => Promise<void> {
  let replaced: { old: Target | undefined; widened: Target } | undefined
  let isDecided = false
  const unwatch = network.watch(() => {
    const old = network.dialerOf(target)
    const carried = old?.target.scope
    // A connection that carries every log will do, unless it turns out to lack the token that this target has.
    const isGeneral = old !== undefined && !carried
    if (isDecided || (isGeneral && old.status === 'connecting')) return
    isDecided = true
    queueMicrotask(() => unwatch())
    if (isGeneral ? old.status !== 'refused' : carried?.has(log) && old?.status === 'online') return
    const has = (wanted: Hash): boolean => scope.has(wanted) || carried?.has(wanted) === true
    replaced = { old: old?.target, widened: { ...target, scope: { has } } }
    network.dial(replaced.widened)
  })
  return async () => {
    unwatch()
    if (!replaced || network.dialerOf(target)?.target !== replaced.widened) return
    if (replaced.old) network.dial(replaced.old)
    else await network.hangUp(target)
  }
}
