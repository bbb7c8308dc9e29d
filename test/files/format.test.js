import fc from 'fast-check'
import { expect, test } from 'vitest'
import { markerBlock, readMarker } from '../../src/backup/files/markers.ts'
import { FILES } from '../../src/base/file-limits.ts'
import { toBinary } from '../../src/codec/bytes.ts'
import { decodeLabel } from '../../src/files/label.ts'
import { Identity, MemoryStorage, PlaitError } from '../../src/index.ts'
import { BlockLog } from '../../src/log/files/block-log.ts'
import { BlockTree } from '../../src/log/files/block-tree.ts'
import { decodeNote, decodeTotals, encodeNote, encodeTotals, NO_TOTALS } from '../../src/log/files/list-rows.ts'
import { decodeStatement, hasValidSignature, signStatement } from '../../src/log/files/statement.ts'
import { CHUNK, noise } from '../support/files.js'
import { holds } from '../support/property.js'
import { mutate, randomForTest } from '../support/seed.js'
import { times } from '../support/world.js'

const [store, hash] = times(2, (index) => toBinary(noise(32, index)))
const { signer } = await Identity.create()
const header = { author: signer.publicKey, nonce: noise(12), time: 5, size: 70_000, root: hash, label: noise(40) }
const statements = await Promise.all(
  [
    { kind: 'addition', header },
    { kind: 'removal', id: hash },
    { kind: 'own removal', headerHash: hash },
  ].map((claim) => signStatement(store, signer, claim, 3)),
)

/** Gives nothing for a clear error, and lets any other through. */
function attempt(decode) {
  try {
    return decode()
  } catch (error) {
    if (!(error instanceof PlaitError)) throw error
  }
}

test('no changed statement passes for a signed one', async () => {
  const random = randomForTest()
  for (const statement of statements) expect(await hasValidSignature(store, statement)).toBe(true)
  for (let round = 0; round < 2000; round++) {
    const { bytes } = random.pick(statements)
    const changed = mutate(random, bytes)
    const decoded = Buffer.compare(changed, bytes) !== 0 && attempt(() => decodeStatement(store, changed))
    if (decoded) expect(await hasValidSignature(store, decoded)).toBe(false)
  }
})

test.each([
  [
    'a note',
    encodeNote({ id: hash, duty: 'unsent', copy: { slot: hash, bytes: 9, isWhole: true, time: 1 } }),
    (bytes) => decodeNote(store, bytes),
  ],
  ["a statement's note", encodeNote(statements[0]), (bytes) => decodeNote(store, bytes)],
  ['the totals', encodeTotals({ ...NO_TOTALS, heldBytes: 2 ** 40 }), decodeTotals],
  ['a label', Uint8Array.of(2, 0xc3, 0xa9, 3, 97, 47, 98, ...noise(32)), (bytes) => decodeLabel(bytes, true)],
  [
    'a marker',
    markerBlock({ statements: [noise(9), noise(3)] }).bytes,
    (bytes) => readMarker({ cid: markerBlock({ end: true }).cid, bytes }),
  ],
])('%s that is changed decodes, or gives a clear error', (_, bytes, decode) => {
  const random = randomForTest()
  expect(decode(bytes)).toBeDefined()
  const results = times(2000, () => attempt(() => decode(mutate(random, bytes))))
  expect(results).toContain(undefined)
})

test("a tree's blocks add up, and each has its place in one hash list", () => {
  const edges = [0, 1, FILES.hashesPerList, FILES.hashesPerList ** 2].flatMap((chunks) => [
    chunks * CHUNK,
    chunks * CHUNK + 1,
  ])
  for (const size of [...edges, 5000 * CHUNK - 1]) {
    const tree = new BlockTree(size, true)
    const listed = new Map()
    for (let block = 0; block < tree.blocks - 1; block++) {
      const { list, offset } = tree.listOf(block)
      if (offset !== (listed.get(list) ?? 0)) expect.fail(`block ${block} of ${size} bytes is misplaced`)
      listed.set(list, offset + 32)
    }
    expect(tree.listOf(tree.blocks - 1)).toBeUndefined()
    expect([...listed]).toEqual(
      times(tree.blocks - tree.chunks, (index) => [tree.chunks + index, tree.lengthOf(tree.chunks + index)]),
    )
    expect(tree.storedBytes).toBe(size + 16 * tree.chunks + 32 * (tree.blocks - 1))
  }
})

test('two writers that store and forget blocks in any order agree with a set', () => {
  const step = fc.record({
    who: fc.nat(1),
    forgets: fc.boolean(),
    blocks: fc.array(fc.nat(12), { minLength: 1, maxLength: 4 }),
  })
  return holds([fc.array(step, { maxLength: 20 })], async (steps) => {
    const storage = new MemoryStorage()
    const logs = times(2, () => new BlockLog({ storage, fsync: false }, 'cid', hash))
    const model = new Set()
    for (const { who, forgets, blocks } of steps) {
      if (forgets) {
        await logs[who].forget(blocks[0])
        model.delete(blocks[0])
        await logs[1 - who].load()
      } else {
        await logs[who].append(
          blocks.map((block) => ({ block, bytes: Uint8Array.of(block) })),
          false,
        )
        for (const block of blocks) model.add(block)
      }
    }
    await logs[0].load()
    const read = await Promise.all(times(13, async (block) => (await logs[0].read(block, 1))?.[0]))
    expect(read).toEqual(times(13, (block) => (model.has(block) ? block : undefined)))
  })
})
