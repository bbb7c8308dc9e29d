import { describe, PlaitError } from '../../base/errors.js'
import { toBinary } from '../../codec/bytes.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { DATA } from '../../log/format/entry.js'
import { entriesIn } from '../../log/traversal.js'
import { Operation } from '../operation.js'
import { type Draft, drafting } from './draft.js'
import type { CheckpointHost } from './host.js'
import { contentOf } from './reading/meaning.js'

const ID_CHARACTERS = 64
const HEX_RUNS = /[0-9a-f]{64,}/g

function unsearchable(name: string): PlaitError {
  const problem = `This device cannot read all of ${describe(name)}, so it cannot tell which files are still in use`
  return new PlaitError('INCOMPLETE', `${problem}. Sync first, or erase without \`files\``)
}

/** Adds the id of each reference in a value to one of this store's files. */
function addReferences(ids: Set<string>, value: unknown, store: string): void {
  for (const stack = [value]; stack.length > 0; ) {
    const item = stack.pop()
    if (isPlainObject(item) && item.store === store && /^[0-9a-f]{64}$/.test(String(item.id))) ids.add(String(item.id))
    else if (Array.isArray(item) || isPlainObject(item)) for (const inner of Object.values(item)) stack.push(inner)
  }
}

/**
 * The files that a reference in any version of the erased values names, and whose ids appear in no version of another value,
 * not even inside a text. `values` are further versions of the erased ones.
 */
export function filesNamedOnlyBy(
  replica: CheckpointHost,
  erased: ReadonlySet<string>,
  values: unknown,
): Promise<string[]> {
  const { log, reader } = replica
  const { cid } = log.manifest
  const search = async (draft: Draft): Promise<string[]> => {
    const all = [{ from: 0, to: log.state.end }]
    const ids = new Set<string>()
    addReferences(ids, values, cid)
    for await (const ref of entriesIn(log, all)) {
      const found = ref.entry.kind === DATA ? await draft.read(ref) : undefined
      const { read } = found !== 'unread' && found?.isCut ? await contentOf(reader, ref, draft.checkpoints) : {}
      if (read instanceof Operation) addReferences(ids, read.value, cid)
    }
    for await (const ref of ids.size > 0 ? entriesIn(log, all) : []) {
      const found = ref.entry.kind === DATA ? await draft.read(ref) : undefined
      if (found === 'unread' && !log.state.isVoid(ref.position)) throw unsearchable(log.manifest.name)
      const bytes = found === 'unread' ? undefined : found?.operation?.encodedValue
      for (const [run] of bytes ? toBinary(bytes).matchAll(HEX_RUNS) : [])
        for (let start = 0; start + ID_CHARACTERS <= run.length; start++)
          ids.delete(run.slice(start, start + ID_CHARACTERS))
    }
    return [...ids].sort()
  }
  return drafting(replica, { erased, isDryRun: true }, search)
}
