// Opens a directory beside scenario.js: `alone`, `shared`, or alone and then `killed`.
import process from 'node:process'
import { PlaitDB } from 'plaitdb'

const [directory, mode] = process.argv.slice(2)
try {
  const peer = await PlaitDB.createInstance({ directory, shared: mode === 'shared' })
  const store = await peer.keyvalue('shared')
  await store.put('answer', 2 * (store.get('question') ?? 0))
  if (mode === 'killed') process.kill(process.pid, 'SIGKILL')
  await peer.stop()
  console.log('answered')
} catch (error) {
  console.log(error.code ?? error)
}
