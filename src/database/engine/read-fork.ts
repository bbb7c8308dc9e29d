import { type MaybeAsync, runMaybeAsync } from '../../base/async/maybe-async.js'
import { LostPage } from '../tree/pages.js'
import type { DatabaseView } from '../view/database-view.js'
import type { Tables } from '../view/tables.js'

/** Runs work on a fork of a view, which nothing else changes, and again if one of its pages turns out to be lost. */
export async function readFork<T>(fork: DatabaseView, work: (tables: Tables) => MaybeAsync<T>): Promise<T> {
  for (;;) {
    try {
      return await runMaybeAsync(work(fork.tables))
    } catch (error) {
      if (!(error instanceof LostPage)) throw error
      await fork.recover(error)
    }
  }
}
