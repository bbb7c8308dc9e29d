import { accessFromOptions } from '../../access/access-list.js'
import type { Identity } from '../../crypto/identity/identity.js'
import { createManifest, type Manifest } from '../../log/format/manifest.js'
import { TYPE } from '../../yjs/open.js'
import { YjsStore } from '../../yjs/yjs-store.js'

/** A proxy may have merged the slash that an address begins with into the one before it. */
const ADDRESS = /^\/?plaitdb\/(bafy[^/]*)\//

/** The provider puts a room's name into the URL as it is, so a percent sign may be just that. */
export function roomIn(path: string): { name: string; root: string | undefined } {
  const name = path.replace(/(?:%[\da-f]{2})+/gi, (escapes) => {
    try {
      return decodeURIComponent(escapes)
    } catch {
      return escapes
    }
  })
  return { name, root: ADDRESS.exec(name)?.[1] }
}

/** A named room is the public Yjs store that the relay's identity would make under that name. */
export function roomManifest(name: string, { signer }: Identity): Manifest {
  const access = accessFromOptions(undefined, signer.publicKey)
  return createManifest({ name, type: TYPE, typeVersion: YjsStore.version, access, meta: undefined })
}
