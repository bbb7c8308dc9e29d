const [LAST_COUNTED, SURROGATES, STEP] = [0x1ffff, [0xd800, 0xdfff], 0x1000] as const

let version: string | undefined

/** Each version of Unicode assigns more of its first two planes. */
function countUnassigned(): number {
  let count = 0
  for (let start = 0; start < LAST_COUNTED; start += STEP) {
    const points = Array.from({ length: STEP }, (_, at) => start + at)
    const text = String.fromCodePoint(...points.filter((point) => point < SURROGATES[0] || point > SURROGATES[1]))
    count += text.replace(/\P{Cn}+/gu, '').length
  }
  return count
}

/** Text that changes when the runtime's tables of letters, cases and accents do. */
export function unicodeVersion(): string {
  const { unicode, icu } = globalThis.process?.versions ?? {}
  version ??= unicode ? `${unicode} ${icu}` : String(countUnassigned())
  return version
}
