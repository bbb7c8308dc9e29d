/** Further branches share the last lane. */
const MOST_LANES = 16

/** Draws a history from its newest entry down, one row for each, with a lane for each branch. */
export class Graph {
  /** The entry that each lane leads to. */
  readonly #lanes: (number | undefined)[] = []

  row(entry: number, parents: readonly number[], mark: string): string {
    const lanes = this.#lanes
    const cells = lanes.map((next): string => (next === undefined ? ' ' : '│'))
    const own = lanes.includes(entry) ? lanes.indexOf(entry) : this.#free(cells)
    const linked = [own]
    for (const [lane, next] of lanes.entries()) {
      if (next !== entry || lane === own) continue
      lanes[lane] = undefined
      cells[lane] = '╯'
      linked.push(lane)
    }
    cells[own] = mark
    lanes[own] = parents[0]
    for (const parent of parents.slice(1)) {
      const isDrawn = lanes.includes(parent)
      const lane = isDrawn ? lanes.indexOf(parent) : this.#free(cells)
      if (lane === own) continue
      lanes[lane] = parent
      cells[lane] = (isDrawn ? '├┤' : '╭╮')[Number(lane > own)]
      linked.push(lane)
    }
    while (lanes.length > 0 && lanes.at(-1) === undefined) lanes.pop()
    const [left, right] = [Math.min(...linked), Math.max(...linked)]
    const drawn = cells.map((cell, lane) => (lane < left || lane >= right ? `${cell} ` : `${cell.replace(' ', '─')}─`))
    return drawn.join('').trimEnd()
  }

  #free(cells: readonly string[]): number {
    return cells.includes(' ') ? cells.indexOf(' ') : Math.min(cells.length, MOST_LANES - 1)
  }
}
