import { type Id, isId } from '../merge/compare.js'

/** How an erasure names a document. This is part of the format. */
export const erasedIdOf = (collection: string, id: Id): string => JSON.stringify([collection, id])

/** An admin may have written any text. What names no document is given as it is. */
export function parseErasedId(text: string): { collection?: string; id: Id } {
  try {
    const [collection, id] = JSON.parse(text)
    return typeof collection === 'string' && isId(id) ? { collection, id } : { id: text }
  } catch {
    return { id: text }
  }
}
