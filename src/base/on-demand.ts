// Calling a failed `import()` again is not enough, since browsers remember the failure, each in its own way.
import { importUrl } from '#import-url'
import { messageOf, toPlaitError } from './errors.js'

/** The files that a bundler has preloaded for the parts, and that have not been fetched anew since. */
const preloaded = new Set<string>()
let retries = 0

const preloadsInPage = (): string[] =>
  Array.from(
    globalThis.document?.querySelectorAll?.<HTMLLinkElement>('link[rel=modulepreload]') ?? [],
    ({ href }) => href,
  )

function notingPreloads<Part>(load: () => Promise<Part>): Promise<Part> {
  const before = preloadsInPage()
  const loading = load()
  for (const url of preloadsInPage()) if (!before.includes(url)) preloaded.add(url)
  return loading
}

/** WebKit caches a failed preload, even across a reload, until something fetches that file past the cache. */
const refetchPreloads = (): Promise<unknown> =>
  Promise.allSettled(
    Array.from(preloaded, async (url) => {
      await (await fetch(url, { cache: 'reload' })).blob()
      preloaded.delete(url)
    }),
  )

/**
 * Firefox, like older versions of Chromium, never fetches a failed URL again until the page is reloaded. Its error names
 * the URL, which can be imported with another fragment, and the server sees no difference. That is right only for the
 * file that `load` itself imports, and only if the bundler takes that file's exports as they are.
 */
function importByNewUrl<Part>(load: () => Promise<Part>, error: unknown): Promise<Part> {
  const [url, file] = /https?:\/\/[^\s?#]*(\/[^\s?#]+)[^\s#]*$/.exec(messageOf(error)) ?? []
  const source = String(load)
  if (!url || !source.includes(file) || source.includes('.then(')) return Promise.reject(error)
  return importUrl(`${url}#retry-${++retries}`)
}

/** For code that a bundler can leave in a file of its own, until an app needs it. `load` is an `import()`. */
export function onDemand<Part>(purpose: string, load: () => Promise<Part>): () => Promise<Part> {
  let loading: Promise<Part> | undefined
  return () => {
    loading ??= notingPreloads(load)
      .catch(() => refetchPreloads().then(load))
      .catch((error: unknown) => importByNewUrl(load, error))
      .catch((error: unknown) => {
        loading = undefined
        const advice = globalThis.document
          ? ' (if the network is up, reload the page: browsers remember a failed import)'
          : ''
        throw toPlaitError(error, 'UNREACHABLE', `Cannot load the code for ${purpose}${advice}`)
      })
    return loading
  }
}
