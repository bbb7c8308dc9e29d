import { describe } from 'vitest'
import { hasRelease, releaseUrl } from '../../scripts/release.js'

/** The exports of the release's `plaitdb`, `plaitdb/relay` and `plaitdb/database`. */
export async function loadRelease() {
  const load = (path) => import(releaseUrl(path))
  return Object.assign({}, ...(await Promise.all(['index.js', 'relay/index.js', 'database/index.js'].map(load))))
}

export const withRelease = describe.skipIf(!hasRelease())
