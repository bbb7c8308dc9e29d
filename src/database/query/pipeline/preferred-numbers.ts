// The series that `$bucketAuto` rounds its boundaries to: Renard numbers (ISO 3) and E series (IEC 60063).
import { asOneOf } from '../expression/operands.js'

const numbers = (text: string): number[] => text.split(' ').map(Number)
const every = (step: number, series: number[]): number[] => series.filter((_, at) => at % step === 0)

const R80 = numbers(
  '100 103 106 109 112 115 118 122 125 128 132 136 140 145 150 155 160 165 170 175 180 185 190 195 200 206 212 218 224 ' +
    '230 236 243 250 258 265 272 280 290 300 307 315 325 335 345 355 365 375 387 400 412 425 437 450 462 475 487 500 515 ' +
    '530 545 560 580 600 615 630 650 670 690 710 730 750 775 800 825 850 875 900 925 950 975',
)
const E24 = numbers('100 110 120 130 150 160 180 200 220 240 270 300 330 360 390 430 470 510 560 620 680 750 820 910')
/** The standard has 920 where the formula gives 919. */
const E192 = Array.from({ length: 192 }, (_, at) => (at === 185 ? 920 : Math.round(100 * 10 ** (at / 192))))

/** One decade of each, from 100. */
const SERIES: Record<string, number[]> = {
  R5: every(16, R80),
  R10: every(8, R80),
  R20: every(4, R80),
  R40: every(2, R80),
  // MongoDB has only the numbers that R40 lacks, and 575 for 580.
  R80: every(2, R80.slice(1)).map((digits) => (digits === 580 ? 575 : digits)),
  '1-2-5': [100, 200, 500],
  E6: every(4, E24),
  E12: every(2, E24),
  E24,
  E48: every(4, E192),
  E96: every(2, E192),
  E192,
}

/** Each gives the nearest number of the series that is strictly above or below. Zero and infinity stay. */
export function roundingOf(granularity: unknown): Record<'up' | 'down', (value: number) => number> {
  const series = SERIES[asOneOf(granularity, [...Object.keys(SERIES), 'POWERSOF2']) as string]
  const around = (value: number): number[] =>
    [-1, 0, 1, 2].flatMap((shift) =>
      series
        ? series.map((digits) => Number(`${digits}e${Math.floor(Math.log10(value)) + shift - 2}`))
        : 2 ** (Math.floor(Math.log2(value)) + shift),
    )
  return {
    up: (value) => value && (around(value).find((bound) => bound > value) ?? value),
    down: (value) => value && (around(value).findLast((bound) => bound < value) ?? value),
  }
}
