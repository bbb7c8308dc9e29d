import { toPlaitError } from './errors.js'

/** For code that a bundler can leave in a file of its own, until an app needs it. `load` is an `import()`. */
export function onDemand<Part>(purpose: string, load: () => Promise<Part>): () => Promise<Part> {
  let loading: Promise<Part> | undefined
  return () => {
    loading ??= load().catch((error: unknown) => {
      loading = undefined
      throw toPlaitError(error, 'UNREACHABLE', `Cannot load the code for ${purpose}`)
    })
    return loading
  }
}
