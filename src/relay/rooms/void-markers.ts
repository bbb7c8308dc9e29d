// After entries were voided or restored, a stock client's state may hold deletions that no longer count. So a room must
// tell a state that it has checked since then from one that it has not.
//
// A stock client keeps nothing but its document, so the room puts a marker there: one garbage-collected clock, under a
// client id that is a hash of the store's revocations and undos. Markers come back with each state. They must not be
// stored, or every client would get them and count as checked.
//
// Yjs allows any id below 2 ** 53, so a real client may have an id in the range of markers, and may even look like one
// until its second edit. So a marker is recognised by its shape, and is put back if its id turns out to write more.
import * as Y from 'yjs'
import { backend } from '#crypto'
import { setBounded } from '../../base/containers/maps-and-lists.js'
import { YJS } from '../../base/limits.js'
import { asBinary, ByteReader, fromBinary } from '../../codec/bytes.js'
import { byClient, type Parts, type Struct, updateOf } from '../../yjs/updates.js'

const FIRST_MARKER = 2 ** 52
const MARKER_BYTES = 6

const markOf = (marker: number): Struct => new Y.GC(Y.createID(marker, 0), 1)

/** The client id of the marker that a stock client gets once its state is known to fit these permission changes. */
export function markerOf(permissionChanges: readonly string[]): number {
  return (
    FIRST_MARKER +
    new ByteReader(fromBinary(backend.sha256(fromBinary(asBinary(permissionChanges.join('')))))).uint(MARKER_BYTES)
  )
}

export function markerUpdate(marker: number): Uint8Array {
  return updateOf({ structs: [markOf(marker)], deletions: new Map() })
}

/** `structs` are all that an update has of one client. */
function looksLikeMark(structs: readonly Struct[]): boolean {
  const [{ id, length }] = structs
  const isInRange = id.client >= FIRST_MARKER && id.client < FIRST_MARKER + 256 ** MARKER_BYTES
  return isInRange && structs.length === 1 && structs[0] instanceof Y.GC && id.clock === 0 && length === 1
}

/** Takes the markers out of the updates of one connection. */
export class MarkerFilter {
  readonly #withheld = new Map<number, Struct>()

  filter(doc: Y.Doc, parts: Parts): Parts {
    const deletions = new Map(parts.deletions)
    const structs = [...byClient(parts.structs)].flatMap(([client, group]) => {
      if (looksLikeMark(group) && Y.getState(doc.store, client) === 0) {
        setBounded(this.#withheld, client, group[0], YJS.markersPerSocket)
        deletions.delete(client)
        return []
      }
      const withheld = this.#withheld.get(client)
      if (!withheld || group[0].id.clock > 1) return group
      this.#withheld.delete(client)
      return group[0].id.clock === 1 ? [withheld, ...group] : group
    })
    return { structs, deletions }
  }
}
