import { toPlaitError } from '../../base/errors.js'
import { DATABASE } from '../../base/limits.js'
import { checkFlag, checkFunction, invalidArgument } from '../../base/options/arguments.js'
import type { Replica } from '../../stores/replica.js'
import type { ViewContext } from './database-view.js'
import type { BuildProgress } from './indexer.js'
import type { EntryRules } from './reconcile.js'
import { ViewStorage } from './view-storage.js'

/** Those of `DatabaseOptions`. */
interface PageOptions {
  cacheBytes?: number
  preload?: boolean
  onBuildProgress?: (progress: BuildProgress) => unknown
}

export const PAGE_OPTIONS = ['cacheBytes', 'preload', 'onBuildProgress'] as const

export function checkPageOptions({ cacheBytes, preload, onBuildProgress }: PageOptions): void {
  if (cacheBytes !== undefined && !(typeof cacheBytes === 'number' && cacheBytes >= 0))
    throw invalidArgument('cacheBytes', 'a number of bytes', cacheBytes)
  checkFlag('preload', preload, false)
  if (onBuildProgress !== undefined) checkFunction('onBuildProgress', onBuildProgress)
}

/** Opens the pages of a replica. They close with it. */
export function openViewContext(replica: Replica, rules: EntryRules | undefined, options: PageOptions): ViewContext {
  const { cacheBytes = DATABASE.cacheBytes, preload, onBuildProgress } = options
  const storage = new ViewStorage(replica, { cacheBytes, preload })
  const failed = (error: unknown): void =>
    replica.report(toPlaitError(error, 'LISTENER_FAILED', 'The progress callback failed'))
  const context: ViewContext = {
    storage,
    rules,
    progressed(progress) {
      ;(async () => onBuildProgress?.(progress))().catch(failed)
      const events = replica.events as unknown as { emit(name: string, ...args: unknown[]): void }
      events.emit('build.progress', replica.address.toString(), progress)
    },
  }
  replica.closePages = async (isDropped) => {
    await context.primary?.stopFlushing(!isDropped)
    if (isDropped) await storage.removeOwn()
    try {
      await storage.pages.store.close()
    } catch (error) {
      replica.report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot close the pages of a database'))
    }
  }
  return context
}
