const REDRAW_MS = 100
const BAR_CELLS = 24

let drawnAt: number | undefined

export function clearProgress(): void {
  if (drawnAt !== undefined) process.stderr.write('\r\x1b[K')
  drawnAt = undefined
}

/** Draws a bar on standard error, if that is a terminal. `label` must not be users' text. */
export function showProgress(label: string, done: number, total: number): void {
  const now = performance.now()
  if (!process.stderr.isTTY || process.env.TERM === 'dumb' || now - (drawnAt ?? -Infinity) < REDRAW_MS) return
  drawnAt = now
  const share = Math.min(1, done / (total || 1))
  const bar = '#'.repeat(Math.round(share * BAR_CELLS)).padEnd(BAR_CELLS, '-')
  const line = `${label} [${bar}] ${Math.floor(share * 100)}%`
  process.stderr.write(`\r${line.slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`)
}
