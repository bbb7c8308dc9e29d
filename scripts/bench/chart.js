const [WIDTH, ROW, TOP, LEFT, RIGHT] = [880, 20, 56, 400, 60]
const TICKS = [0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000]

const escaped = (text) => text.replaceAll('`', '').replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`)
const shown = (speed) => `${Number(speed.toPrecision(speed < 10 ? 2 : 3))}×`

/** An SVG with a bar for each row, which starts where the two systems would be equal. */
export function chartOf(rows, caption) {
  const [low, high] = [TICKS[0], TICKS.at(-1)]
  const xOf = (speed) => {
    const share = Math.log(Math.min(Math.max(speed, low), high) / low) / Math.log(high / low)
    return Math.round(LEFT + share * (WIDTH - LEFT - RIGHT))
  }
  const bottom = TOP + rows.length * ROW
  const label = (x, y, anchor, text) => `<text x="${x}" y="${y}" text-anchor="${anchor}">${escaped(text)}</text>`
  const grid = TICKS.flatMap((tick) => [
    `<path d="M${xOf(tick)} ${TOP - 4}V${bottom}" stroke="${tick === 1 ? '#333' : '#ddd'}"/>`,
    label(xOf(tick), TOP - 10, 'middle', shown(tick)),
  ])
  const bars = rows.flatMap(({ work, beside, speed }, at) => {
    const y = TOP + at * ROW
    const [left, right] = [xOf(Math.min(1, speed)), xOf(Math.max(1, speed))]
    return [
      label(8, y + 14, 'start', work === rows[at - 1]?.work ? '' : work),
      label(LEFT - 8, y + 14, 'end', beside),
      `<rect x="${left}" y="${y + 3}" width="${right - left}" height="14" fill="${speed < 1 ? '#d9730d' : '#2a6fbb'}"/>`,
      label(right + 4, y + 14, 'start', shown(speed)),
    ]
  })
  const title = "PlaitDB's speed, as a multiple of each other system's"
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${bottom + 30}" font-family="sans-serif" font-size="12">`,
    `<title>${title}</title><rect width="100%" height="100%" fill="#fff"/>`,
    `<text x="8" y="22" font-size="15" font-weight="bold">${title}</text>`,
    ...grid,
    ...bars,
    label(8, bottom + 20, 'start', caption),
    '</svg>\n',
  ].join('\n')
}
