// Which layers to write as one run. Merging often keeps reads quick, and merging seldom keeps writes cheap. A run is merged
// with all newer ones once they add up to a few times its size. So sizes grow geometrically from the newest run to the
// oldest, and both their number and how often a row is written grow with the logarithm of the tree's size.
import { DATABASE } from '../../base/limits.js'
import { Run } from './run.js'
import type { Merge } from './run-writer.js'
import type { Layer } from './scan.js'
import type { Tree } from './tree.js'

const newest = <Value>({ kind, layers }: Tree<Value>, count: number): Merge<Value> | undefined =>
  count > 0 ? { kind, inputs: layers.slice(0, count), areOldest: count === layers.length } : undefined

/** The inputs of merges that are under way. */
type Busy = ReadonlySet<Layer<unknown>>

function freeLayers<Value>({ layers }: Tree<Value>, busy: Busy | undefined): readonly Layer<Value>[] {
  const end = layers.findIndex((layer) => busy?.has(layer as Layer<unknown>))
  return end < 0 ? layers : layers.slice(0, end)
}

/** The frozen memtables, with the runs after them that are too small to be worth keeping apart. */
export function nextFlush<Value>(tree: Tree<Value>, busy?: Busy): Merge<Value> | undefined {
  const layers = freeLayers(tree, busy)
  const frozen = layers.findLastIndex((layer) => !(layer instanceof Run)) + 1
  const next = frozen > 0 && layers[frozen]
  const isSmall = next instanceof Run && next.info.bytes < DATABASE.smallRunBytes
  return newest(tree, frozen + Number(isSmall))
}

/** The tree must have no frozen memtable. */
export function nextMerge<Value>(tree: Tree<Value>, busy?: Busy): Merge<Value> | undefined {
  const layers = freeLayers(tree, busy)
  if (!layers.every((layer) => layer instanceof Run)) return undefined
  const infos = layers.map(({ info }) => info)
  let [count, newerBytes, rows, tombstones] = [0, 0, 0, 0]
  for (const [at, info] of infos.entries()) {
    if (newerBytes >= DATABASE.mergeRatio * info.bytes) count = at + 1
    newerBytes += info.bytes
    rows += info.rows
    tombstones += info.tombstones
  }
  // Tombstones are small, and would otherwise never outweigh the rows that they hide.
  return newest(tree, tombstones * 4 > rows && layers === tree.layers ? infos.length : count)
}
