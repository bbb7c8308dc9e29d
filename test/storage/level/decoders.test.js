import { readFileSync } from 'node:fs'
import { crc32 } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { readLogFile } from '../../../src/storage/level/files/log-file.ts'
import { checkTable, writesIn } from '../../../src/storage/level/files/table-file.ts'
import { readJournal } from '../../../src/storage/level/journal.ts'
import { mutate, randomForTest } from '../../support/seed.js'

const read = (name) => readFileSync(new URL(`../../fixtures/format-1/peer/logs/${name}`, import.meta.url))

describe('a journal', () => {
  const marker = Buffer.from('56b52e9cda676abb', 'hex')
  const frame = read(`journal-3-${marker.toString('hex')}`)
  const [commit] = readJournal(frame, marker).commits
  const file = Buffer.concat([frame, frame, frame])

  function frameAround(commits) {
    const bytes = Buffer.concat([marker, Buffer.alloc(4), commits, Buffer.alloc(4)])
    bytes.writeUInt32BE(commits.length, marker.length)
    bytes.writeUInt32BE(crc32(bytes.subarray(0, -4)), bytes.length - 4)
    return bytes
  }

  test('gives the frames before and after a damaged one', () => {
    const damaged = Buffer.from(file)
    damaged[frame.length + 40] ^= 1
    expect(readJournal(damaged, marker)).toEqual({ commits: [commit, commit], isWhole: false })
  })

  test('that is mutated gives only commits that were written, and is whole only if it is all frames', () => {
    const random = randomForTest()
    for (let round = 0; round < 300; round++) {
      const mutated = Buffer.from(mutate(random, file))
      const { commits, isWhole } = readJournal(mutated, marker)
      for (const found of commits) expect(found).toEqual(commit)
      expect(isWhole).toBe(mutated.equals(Buffer.concat(commits.map(() => frame))))
    }
  })

  test('whose frame has a right checksum around mutated commits still gives the next frame', () => {
    const random = randomForTest()
    for (let round = 0; round < 300; round++) {
      const mutated = frameAround(mutate(random, frame.subarray(12, -4)))
      expect(readJournal(Buffer.concat([mutated, frame]), marker).commits.at(-1)).toEqual(commit)
    }
  })
})

test('a mutated MANIFEST gives only records that were written, and is whole only if it is cut between two', () => {
  const [random, file] = [randomForTest(), read('MANIFEST-000006')]
  const { records } = readLogFile(file)
  for (let round = 0; round < 300; round++) {
    const mutated = Buffer.from(mutate(random, file))
    const found = readLogFile(mutated)
    for (const record of found.records) expect(records).toContainEqual(record)
    if (found.condition === 'whole') expect(mutated).toEqual(file.subarray(0, mutated.length))
  }
})

describe('a table', () => {
  const file = read('000005.ldb')
  const { blocks } = checkTable(file)
  const bytesOf = (table, { offset, size }) => table.toString('latin1', offset, offset + size)

  test('that has lost its footer gives all its data blocks, and no others', () => {
    const cut = file.subarray(0, -1)
    const writesOf = (table, found) => found.map((block) => writesIn(table, block).length)
    expect(writesOf(cut, checkTable(cut).blocks)).toEqual(writesOf(file, blocks))
  })

  test('that is mutated gives only blocks that were written, and is whole only with all of them', () => {
    const random = randomForTest()
    const written = new Set(blocks.map((block) => bytesOf(file, block)))
    for (let round = 0; round < 40; round++) {
      // Half of the rounds aim at the index and the footer.
      const from = random.pick([0, file.length - 300])
      const mutated = Buffer.concat([file.subarray(0, from), mutate(random, file.subarray(from))])
      const found = checkTable(mutated)
      expect(found.blocks.filter((block) => !written.has(bytesOf(mutated, block)))).toEqual([])
      if (found.isWhole) expect(found.blocks).toEqual(blocks)
    }
  })
})
