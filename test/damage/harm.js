// Chooses a file of a directory, and damages it.
import { existsSync, readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

const PAGE_BYTES = 4096
const [WAL_HEADER_BYTES, FRAME_HEADER_BYTES] = [32, 24]
const WEIGHTS = { database: 12, wal: 12, ends: 2, snapshot: 2 }
const KINDS = ['flip', 'flip', 'flip', 'flip', 'range', 'range', 'range', 'truncation', 'loss', 'older copy']

function kindOfFile(path) {
  if (path.startsWith('snapshots')) return 'snapshot'
  const name = path.split(/[\\/]/).at(-1)
  return /\.sqlite$/.test(name) ? 'database' : name.replace(/^.*\.sqlite-|-\d+$/g, '')
}

const filesIn = (directory) =>
  readdirSync(directory, { recursive: true })
    .filter((path) => statSync(join(directory, path)).isFile())
    .sort()

/** A uniform choice would seldom hit a header or an inner page, where one byte matters most. */
export function placeIn(random, file, bytes) {
  if ((file !== 'database' && file !== 'wal') || random.chance(0.35)) return random.below(bytes.length)
  if (random.chance(0.15)) return random.below(file === 'wal' ? WAL_HEADER_BYTES : 120)
  const [first, lead] = file === 'wal' ? [WAL_HEADER_BYTES, FRAME_HEADER_BYTES] : [0, 0]
  const starts = []
  for (let start = first; start < bytes.length; start += lead + PAGE_BYTES) starts.push(start)
  const inner = starts.filter((start) => bytes[start + lead] === 5)
  const start = random.pick(random.pick([starts, starts, starts.slice(-3), [...starts.slice(0, 2), ...inner]])) ?? 0
  const offset = random.chance(0.7) ? random.below(lead + 24) : lead + PAGE_BYTES - 1 - random.below(120)
  return Math.min(start + offset, bytes.length - 1)
}

/** Changes the bytes in place, and says how. */
export function spoil(random, kind, bytes, at) {
  if (kind === 'flip') {
    const bit = random.below(8)
    bytes[at] ^= 1 << bit
    return `bit ${bit} at ${at}`
  }
  const length = Math.min(bytes.length - at, random.pick([2, 16, 512, PAGE_BYTES]))
  const filling = random.pick(['zeros', 'ones', 'noise', 'other bytes of the file'])
  const from = Math.max(0, at + (random.below(9) - 4) * PAGE_BYTES)
  if (filling === 'noise') bytes.set(random.bytes(length), at)
  else if (filling === 'zeros' || filling === 'ones') bytes.fill(filling === 'ones' ? 255 : 0, at, at + length)
  else bytes.copyWithin(at, from, from + length)
  return `${length} bytes at ${at}, with ${filling}`
}

/** Files keep their inodes, so that a running process meets the damage. */
export function harm(random, directory, olderDirectories, isRunning) {
  for (;;) {
    const kind = random.pick(KINDS)
    const source = kind === 'older copy' ? random.pick(olderDirectories) : directory
    const paths = filesIn(source).flatMap((path) => new Array(WEIGHTS[kindOfFile(path)] ?? 1).fill(path))
    const path = random.pick(paths.filter((each) => kindOfFile(each) !== 'snapshot' || random.chance(0.3)))
    const [file, target, bytes] = [kindOfFile(path), join(directory, path), readFileSync(join(source, path))]
    // SQLite maps this file into memory, so the system kills a process under which it shrinks.
    if (isRunning && file === 'shm' && (kind === 'truncation' || kind === 'older copy')) continue
    if (kind === 'older copy' && existsSync(target) && bytes.equals(readFileSync(target))) continue
    const at = placeIn(random, file, bytes)
    let detail = ''
    if (kind === 'loss') rmSync(target)
    else if (kind === 'older copy') {
      writeFileSync(target, bytes)
      detail = `from ${source.split('-').at(-1)}`
    } else if (bytes.length === 0) writeFileSync(target, random.bytes(1 + random.below(200)))
    else if (kind === 'truncation') {
      const size = random.pick([0, at, at, at - (at % PAGE_BYTES)])
      truncateSync(target, size)
      detail = `to ${size} of ${bytes.length}`
    } else {
      detail = spoil(random, kind, bytes, at)
      writeFileSync(target, bytes, { flag: 'r+' })
    }
    return { file, kind, detail }
  }
}
