export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))

export const whole = (value) => Math.round(value).toLocaleString('en')

/** The median and the 99th percentile. */
export function percentiles(values) {
  const sorted = Float64Array.from(values).sort()
  return [0.5, 0.99].map((share) => sorted[Math.floor(sorted.length * share)])
}

export const latencyText = (pair) => `${pair.map((ms) => (ms < 10 ? ms.toFixed(1) : whole(ms))).join(' / ')} ms`

export function table(...heads) {
  const row = (...cells) => console.log(`| ${cells.join(' | ')} |`)
  console.log()
  row(...heads)
  row(...heads.map(() => '---'))
  return row
}

/** No step of the run may take longer than this. */
export function inTime(what, work, seconds = 120) {
  let timer
  const late = new Promise((_, reject) => {
    timer = setTimeout(() => reject(new Error(`${what} took more than ${seconds} s`)), seconds * 1000)
  })
  return Promise.race([work, late]).finally(() => clearTimeout(timer))
}
