import { useEffect, useState } from 'react'
import { type PlaitError, toPlaitError } from '../base/errors.js'
import { backOffMs, systemRuntime } from '../base/runtime.js'
import { type FileRef, filesOf } from '../files/index.js'
import type { Store } from '../stores/store.js'

/** What `useFile` has of a file so far. */
export interface FileState {
  /** An object URL, once all of the file is here. It is revoked when the component stops using the file. */
  url: string | undefined
  /** From 0 to 1. */
  progress: number
  /** Why the last try failed. If a peer may yet bring the file, the hook tries again by itself. */
  error: PlaitError | undefined
}

const NOTHING: FileState = { url: undefined, progress: 0, error: undefined }
const MAY_PASS = ['NOT_FOUND', 'UNSUPPORTED', 'DAMAGED']
/** A component renders for each such step of progress, and no more often. */
const STEPS = 100

/** Fetches a file for an `<img>`, a `<video>` or a link. With no store or no reference, it does nothing. */
export function useFile(
  store: Pick<Store, 'address' | 'access'> | undefined,
  ref: FileRef | null | undefined,
): FileState {
  // A query gives a new object each time, so the reference is compared by content. A new name needs no new URL.
  const wanted = store && ref ? JSON.stringify([ref.id, ref.store, ref.key ?? null, ref.type, ref.size]) : undefined
  const [state, setState] = useState<{ store: unknown; wanted: string; file: FileState }>()
  useEffect(() => {
    if (!store || !wanted) return undefined
    const [id, root, key, type, size] = JSON.parse(wanted)
    const aborter = new AbortController()
    const { signal } = aborter
    let file = NOTHING
    let cancelRetry: (() => void) | undefined
    const show = (change: Partial<FileState>): void => {
      file = { ...file, ...change }
      if (!signal.aborted) setState({ store, wanted, file })
    }
    const onProgress = (done: number, total: number): void => {
      const progress = Math.floor((STEPS * done) / (total || 1)) / STEPS
      if (progress !== file.progress) show({ progress })
    }
    const load = async (failures: number): Promise<void> => {
      try {
        const files = filesOf(store)
        const blob = await files.get(
          { id, store: root, key: key ?? undefined, name: '', type, size },
          { signal, onProgress },
        )
        if (!signal.aborted) show({ url: URL.createObjectURL(blob), progress: 1, error: undefined })
      } catch (cause) {
        const error = toPlaitError(cause, 'UNSUPPORTED', 'Cannot show the file')
        show({ error })
        if (signal.aborted || !MAY_PASS.includes(error.code)) return
        cancelRetry = systemRuntime.setTimer(backOffMs(systemRuntime, failures), () => void load(failures + 1))
      }
    }
    void load(0)
    return () => {
      aborter.abort()
      cancelRetry?.()
      if (file.url) URL.revokeObjectURL(file.url)
      setState(undefined)
    }
  }, [store, wanted])
  return state && state.store === store && state.wanted === wanted ? state.file : NOTHING
}
