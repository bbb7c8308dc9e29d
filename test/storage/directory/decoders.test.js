import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { currentDatabase } from '../../../src/storage/directory/database-files.ts'
import { EndsFile } from '../../../src/storage/directory/ends-file.ts'
import { openDirectory } from '../../../src/storage/directory/host.ts'
import { rowsIn } from '../../../src/storage/directory/page-scan.ts'
import { decodeRow } from '../../../src/storage/sqlite/rows.ts'
import { placeIn, spoil } from '../../damage/harm.js'
import { mutate, randomForTest } from '../../support/seed.js'
import { directory } from '../../support/world.js'

/** A database with small and large records, and a write-ahead log with more. */
async function files(random) {
  const path = directory()
  let end = 0
  const fill = async () => {
    const storage = await openDirectory(path)
    onTestFinished(() => storage.close())
    for (const size of [40, 9000, 700, 700, 3000]) {
      const after = end++
      await storage.append('log', { after, records: [{ end, bytes: random.bytes(size) }], index: [], fsync: false })
    }
    return storage
  }
  await (await fill()).close()
  await fill()
  const database = currentDatabase(join(path, 'logs'))
  return { database: readFileSync(database), wal: readFileSync(`${database}-wal`) }
}

const sourceOf = (bytes) => ({
  size: bytes.length,
  read(position, length) {
    const part = new Uint8Array(length)
    part.set(bytes.subarray(position, position + length))
    return part
  },
})

const intactRows = ({ database, wal }) =>
  [...rowsIn(sourceOf(database), sourceOf(wal))].filter(decodeRow).map(({ data }) => Buffer.from(data).toString('hex'))

test('the scan of damaged pages ends, and gives no intact row that was never written', async () => {
  const random = randomForTest()
  const sound = await files(random)
  const written = new Set(intactRows(sound))
  for (let round = 0; round < 300; round++) {
    const file = random.pick(['database', 'wal'])
    const bytes = Buffer.from(sound[file])
    for (let count = 0; count < 4; count++) {
      spoil(random, random.pick(['flip', 'range']), bytes, placeIn(random, file, bytes))
    }
    const cut = bytes.subarray(0, random.chance(0.2) ? random.below(bytes.length) : undefined)
    expect(intactRows({ ...sound, [file]: cut }).filter((row) => !written.has(row))).toEqual([])
  }
})

test("a flipped bit in a page's header loses no row", async () => {
  const sound = { ...(await files(randomForTest())), wal: Buffer.alloc(0) }
  const written = new Set(intactRows(sound))
  for (let page = 4096; page < sound.database.length; page += 4096) {
    for (let bit = 0; sound.database[page] === 13 && bit < 64; bit++) {
      const database = Buffer.from(sound.database)
      database[page + (bit >> 3)] ^= 1 << (bit & 7)
      expect(new Set(intactRows({ ...sound, database })).size).toBe(written.size)
    }
  }
})

test('a damaged note of an end is as it was written, or missing', () => {
  const [random, path] = [randomForTest(), join(directory(), 'ends')]
  const ends = new EndsFile(path)
  onTestFinished(() => ends.close())
  const note = { serial: 7, name: 'log', hasManifest: true, end: 300, newest: random.bytes(32) }
  ends.set(2, note, true)
  const sound = readFileSync(path)
  for (let round = 0; round < 300; round++) {
    writeFileSync(path, mutate(random, sound))
    expect([[], [[2, note]]]).toContainEqual([...ends.all()])
    expect([0, 7]).toContain(ends.lastSerial())
  }
})
