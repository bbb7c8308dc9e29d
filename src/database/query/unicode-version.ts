const [LAST_COUNTED, FIRST_SURROGATE, LAST_SURROGATE, STEP] = [0x1ffff, 0xd800, 0xdfff, 0x1000]

let version: string | undefined

/** Sums up how the first two planes change by case and decompose. New versions of Unicode add to both. */
function digestOfTables(): number {
  let digest = 0
  for (let start = 0; start < LAST_COUNTED; start += STEP) {
    const points = Array.from({ length: STEP }, (_, at) => start + at)
    const text = String.fromCodePoint(...points.filter((point) => point < FIRST_SURROGATE || point > LAST_SURROGATE))
    for (const changed of [text.toUpperCase(), text.toLowerCase(), text.normalize('NFKD')])
      for (let at = 0; at < changed.length; at++) digest = (Math.imul(digest, 31) + changed.charCodeAt(at)) | 0
  }
  return digest
}

/** Text that changes when the runtime's tables of cases and accents do. */
export function unicodeVersion(): string {
  const { unicode, icu } = globalThis.process?.versions ?? {}
  version ??= unicode ? `${unicode} ${icu}` : String(digestOfTables())
  return version
}
