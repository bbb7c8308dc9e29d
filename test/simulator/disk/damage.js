// Damages what the machines have stored. It draws from a random stream of its own, so a world that it leaves alone
// runs exactly as it would without it.
import { seeded } from '../../support/random.js'

/** What can happen to the bytes of a cell (see stored-log.js). */
const HARMS = {
  flip(bytes, random) {
    const flipped = Uint8Array.from(bytes)
    flipped[random.below(bytes.length)] ^= 1 << random.below(8)
    return flipped
  },
  cut: (bytes, random) => Uint8Array.from(bytes.subarray(0, random.below(bytes.length))),
  lose: () => undefined,
}

const isSound = (cell) => cell !== undefined && !cell.isDamaged

/** For each part of a stored log: the sound cells, oldest first, each with the function that replaces it. */
const PARTS = {
  record: (log) =>
    log.visible.filter(isSound).map((cell) => [
      cell,
      (damaged) => {
        Object.assign(log, { records: log.visible, merged: [] })
        log.records = log.records.map((record) => (record.end === cell.end ? damaged : record))
      },
    ]),
  row: (log) =>
    [...log.rows].filter(([, cell]) => isSound(cell)).map(([key, cell]) => [cell, (row) => log.rows.set(key, row)]),
  state: (log) => (isSound(log.state) ? [[log.state, (state) => Object.assign(log, { state })]] : []),
  /** A database has pages in its place. */
  snapshot: ({ cid }, { snapshots, pages }) =>
    [[snapshots.get(cid), (snapshot) => snapshots.set(cid, snapshot)], ...pages.cellsOf(cid)].filter(([cell]) =>
      isSound(cell),
    ),
}

export const PART_NAMES = Object.keys(PARTS)
/**
 * Losses that PlaitDB is known not to notice, so seeds fail with them (see "Damage" in docs/storage.md). They are done
 * only on request. `lose-end` is the loss of a log's last record, where the saved state does not show that it was there.
 */
const UNNOTICED_KINDS = ['lose-row', 'lose-end']
const allHarms = PART_NAMES.flatMap((part) => Object.keys(HARMS).map((harm) => `${harm}-${part}`))
export const USUAL_KINDS = allHarms.filter((kind) => !UNNOTICED_KINDS.includes(kind))
export const KINDS = [...USUAL_KINDS, ...UNNOTICED_KINDS]

export class Damage {
  /** How many cells were damaged, by part, and how many of them while their machine was `running`. */
  done = { running: 0 }
  /** How many reads ran into a damaged cell, by part. */
  met = {}
  /** Unset before the last search for damage, whose reads would meet all of it. */
  isCounting = true
  #world
  #random
  #kinds
  #chancePerStep
  #mayLoseEnd

  /** Half of all worlds have no damage. Each of the others has some of the kinds. */
  constructor(world, seed, kinds) {
    const random = seeded(~seed)
    this.#world = world
    this.#random = random
    this.#chancePerStep = random.pick([0, 0, 0.05, 0.15])
    this.#mayLoseEnd = kinds.includes('lose-end')
    this.#kinds = random.shuffle(kinds).slice(0, 1 + random.below(kinds.length))
  }

  get hasOccurred() {
    return PART_NAMES.some((part) => part in this.done)
  }

  noteMet(part) {
    if (this.isCounting) this.met[part] = (this.met[part] ?? 0) + 1
  }

  /** Now and then damages one cell, and says which. Most damage is met only by an open, so it often causes a restart. */
  step() {
    const random = this.#random
    if (this.#kinds.length === 0 || !random.chance(this.#chancePerStep)) return undefined
    const kind = random.pick(this.#kinds)
    const [harm, part] = kind.replace('lose-end', 'lose-record').split('-')
    const { cid } = random.pick(this.#world.plans)
    const cellsOf = ({ disk }) => PARTS[part](disk.logOf(cid), disk)
    const machine = random.pick(this.#world.machines.filter((candidate) => cellsOf(candidate).length > 0))
    if (!machine) return undefined
    // The newest cells are the likeliest to be read, and to be the only copy.
    const [cell, replace] = random.pick(cellsOf(machine).slice(kind === 'lose-end' ? -1 : random.pick([0, -3])))
    replace({ ...cell, bytes: HARMS[harm](cell.bytes, random), isDamaged: true })
    if (machine.disk.logOf(cid).hasLostItsEndUnseen && !this.#mayLoseEnd) return void replace(cell)
    const restarts = machine.life && random.chance(0.4)
    if (restarts) machine.kill(false)
    machine.disk.wasDamaged = true
    this.done[part] = (this.done[part] ?? 0) + 1
    if (machine.life) this.done.running++
    if (restarts) machine.start()
    return `${kind} ${cell.end ?? ''} on ${machine.name}${restarts ? ', which restarts' : ''}`
  }
}
