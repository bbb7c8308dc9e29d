import { getHeapStatistics, setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { ignore } from '../../base/async/waiting.js'
import { RELAY_MEMORY } from '../../base/limits.js'

let collect: (() => void) | undefined

/** The flag only affects contexts that are made while it is set. A runtime without V8's flags collects as it likes. */
function findCollect(): () => void {
  if (globalThis.gc) return globalThis.gc
  try {
    setFlagsFromString('--expose-gc')
    const found = runInNewContext('gc') as () => void
    setFlagsFromString('--no-expose-gc')
    return found
  } catch {
    return ignore
  }
}

function allocatedBytes(): number {
  const { used_heap_size, external_memory } = getHeapStatistics()
  return used_heap_size + external_memory
}

/** V8 decides when to collect by the machine's memory. This collects sooner, when the process nears `memoryBytes`. */
export class GarbageCollector {
  readonly #memoryBytes: number
  /** The least that was allocated since the last collection. */
  #leastBytes = Infinity
  #notBefore = 0

  constructor(memoryBytes: number) {
    this.#memoryBytes = memoryBytes
  }

  check(): void {
    const { collectAboveShare, collectGrowthShare, collectPauses } = RELAY_MEMORY
    const allocated = allocatedBytes()
    this.#leastBytes = Math.min(this.#leastBytes, allocated)
    // Such a process is a larger program's, which a collection would hold up for nothing.
    if (this.#leastBytes > this.#memoryBytes) return
    if (allocated - this.#leastBytes < this.#memoryBytes * collectGrowthShare) return
    const start = performance.now()
    if (start < this.#notBefore || process.memoryUsage.rss() < this.#memoryBytes * collectAboveShare) return
    collect ??= findCollect()
    collect()
    this.#leastBytes = allocatedBytes()
    this.#notBefore = performance.now() + (performance.now() - start) * collectPauses
  }
}
