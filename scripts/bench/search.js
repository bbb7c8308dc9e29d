// The rows for search and paging.
import { filled } from './collections.js'
import { newDirectory, sizeOnDisk, start } from './harness.js'
import { finish } from './measures.js'
import { row } from './row.js'
import { ENTRIES } from './workload.js'

const KINDS = {
  common: 'a common word',
  middling: 'a word in 1% of them',
  rare: 'a rare word',
  three: 'three words',
  phrase: 'a phrase',
  prefix: 'a prefix of three letters',
}

/** The searches run in a new process, and the second pass over them is timed. */
async function searching(system) {
  const writer = await start(system, newDirectory())
  await writer.step('openSearch')
  const load = (await writer.step('loadIssues', ENTRIES)) + (await writer.step('closeSearch'))
  await writer.stop()
  const figures = { load, disk: sizeOnDisk(writer.directory) }
  const reader = await start(system, writer.directory)
  await reader.step('openSearch')
  for (const kind of Object.keys(KINDS)) {
    await reader.step('search', kind)
    figures[kind] = await reader.step('search', kind)
  }
  await reader.step('closeSearch').finally(reader.stop)
  return figures
}

async function paging() {
  const worker = await start('plaitdb', (await filled('plaitdb', ENTRIES)).directory)
  await worker.step('openDocuments')
  const ms = await worker.step('pages', ENTRIES)
  await finish(worker)
  return ms
}

const beside = (work, unit, figure, target) =>
  row(`search: ${work}`, unit, [figure, searching, 'plaitdb'], 'FTS5', [figure, searching, 'sqlite'], target)

export const SEARCH_ROWS = [
  ...Object.entries(KINDS).map(([kind, work]) => beside(work, 'time', kind, 3)),
  beside('load 100,000', 'time', 'load'),
  beside('bytes on disk', 'size', 'disk'),
  row('paging: `page` in the last tenth', 'time', ['last', paging], 'the second tenth', ['early', paging], 1.5),
  row('paging: `skip: 30000`', 'time', ['skip', paging], 'reading 30,000', ['read', paging]),
]
