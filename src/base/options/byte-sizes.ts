const PREFIXES = ['', 'K', 'M', 'G', 'T', 'P']

export function sizeText(bytes: number): string {
  if (bytes === Infinity) return 'no limit'
  const power = Math.max(
    0,
    PREFIXES.findLastIndex((_, at) => bytes >= 1024 ** at),
  )
  return power === 0 ? `${bytes} bytes` : `${Number((bytes / 1024 ** power).toFixed(1))} ${PREFIXES[power]}iB`
}

/** Reads `500`, `64kB` or `1.5 GiB`. A bare `G` is a GiB, as it is to systemd and nginx. */
export function parseSize(text: string): number | undefined {
  const [, amount, prefix = '', unit] = /^(\d+(?:\.\d+)?) ?(?:([KMGTP])(iB|B)?|B)?$/i.exec(text) ?? []
  if (amount === undefined || (!prefix && amount.includes('.'))) return undefined
  return Math.floor(Number(amount) * (unit?.length === 1 ? 1000 : 1024) ** PREFIXES.indexOf(prefix.toUpperCase()))
}
