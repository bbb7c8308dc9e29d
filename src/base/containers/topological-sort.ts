import { describe, mistake, PlaitError } from '../errors.js'
import { checkText, invalidArgument } from '../options/arguments.js'

/** Where an item goes among the others of its kind. An unknown id is ignored, so that a neighbour can be optional. */
export interface Placement {
  /** The ids of those that must run after this one. */
  before?: string | readonly string[]
  /** The ids of those that must run before this one. */
  after?: string | readonly string[]
}

function idsIn(name: string, value: unknown): string[] {
  if (value === undefined) return []
  if (typeof value !== 'string' && !Array.isArray(value)) throw invalidArgument(name, 'an id or a list of ids', value)
  return [value].flat().map((id) => checkText(`An id in ${name}`, id))
}

/** The items in the given order, except that each is moved up ahead of those that it must precede. */
export function inOrder<Item extends Placement>(
  kind: string,
  items: readonly Item[],
  idOf: (item: Item) => string,
): Item[] {
  const nodes = new Map<string, { item: Item; earlier: string[] }>()
  for (const item of items) {
    const id = idOf(item)
    if (nodes.has(id)) {
      throw new PlaitError('ALREADY_EXISTS', `Duplicate ${kind} id ${describe(id)}. Give each ${kind} its own`)
    }
    nodes.set(id, { item, earlier: idsIn(`\`after\` of ${describe(id)}`, item.after) })
  }
  for (const [id, { item }] of nodes) {
    for (const later of idsIn(`\`before\` of ${describe(id)}`, item.before)) nodes.get(later)?.earlier.push(id)
  }
  const placed = new Set<Item>()
  const place = (id: string, waiting: readonly string[]): void => {
    const node = nodes.get(id)
    if (!node || placed.has(node.item)) return
    if (waiting.includes(id)) {
      const cycle = [...waiting.slice(waiting.indexOf(id)), id].map(describe).join(' after ')
      throw mistake(`The ${kind} order is circular. This cycle cannot be met: ${cycle}`)
    }
    for (const earlier of node.earlier) place(earlier, [...waiting, id])
    placed.add(node.item)
  }
  for (const id of nodes.keys()) place(id, [])
  return [...placed]
}
