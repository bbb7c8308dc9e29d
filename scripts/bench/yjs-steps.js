// The steps of a worker that measure a Yjs document.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { seeded } from '../../test/support/random.js'

const WORDS = 'the quick brown fox jumps over a lazy dog and then goes home '
const EDITS_PER_ENTRY = 5

/** A character at a time: one edit in five deletes, and one in twenty is somewhere else. */
export async function type(store, count) {
  const random = seeded(1)
  const text = store.doc.getText('text')
  for (let edit = 0, at = 0; edit < count; edit++) {
    if (random.chance(0.05)) at = random.below(text.length + 1)
    if (at > 0 && random.chance(0.2)) text.delete(--at, 1)
    else text.insert(at++, WORDS[edit % WORDS.length])
    if (edit % EDITS_PER_ENTRY === 0) await store.flush()
  }
}

/** Each gives the text too, so that they can be compared. */
export function yjsSteps(directory) {
  const state = join(directory, 'state')
  async function timed(work) {
    // The copy of Yjs that PlaitDB uses, and not the one that Hocuspocus has brought.
    const modules = await Promise.all([
      import('../../dist/node/index.js'),
      import('../../dist/node/yjs.js'),
      import('../../node_modules/yjs/dist/yjs.mjs'),
    ])
    const start = performance.now()
    const doc = await work(Object.assign({}, ...modules))
    const text = doc.getText('text').toString()
    return { ms: performance.now() - start, text }
  }
  const open = async ({ PlaitDB, openDocument }) => openDocument(await PlaitDB.createInstance({ directory }), 'bench')
  return {
    typeDocument: (count) =>
      timed(async (modules) => {
        const store = await open(modules)
        await type(store, count)
        await store.close()
        writeFileSync(state, modules.encodeStateAsUpdate(store.doc))
        return store.doc
      }),
    reopenDocument: () => timed(async (modules) => (await open(modules)).doc),
    applyState() {
      const update = readFileSync(state)
      return timed(({ Doc, applyUpdate }) => {
        const doc = new Doc()
        applyUpdate(doc, update)
        return doc
      })
    },
  }
}
