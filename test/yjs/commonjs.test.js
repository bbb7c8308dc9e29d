// However a program loads the built package, it shares one copy of Yjs with it. Yjs complains on stderr of a second.
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'
import { expect, test } from 'vitest'
import { run } from '../support/processes.js'

const root = fileURLToPath(new URL('../..', import.meta.url))

const LOADS = {
  'require yjs': "Y = require('yjs')",
  'import yjs': "Y = await import('yjs')",
  'require plaitdb/yjs': "documents = require('plaitdb/yjs')",
  'import plaitdb/yjs': "documents = await import('plaitdb/yjs')",
  'require plaitdb/relay': "relays = require('plaitdb/relay')",
  'import plaitdb/relay': "relays = await import('plaitdb/relay')",
  'require plaitdb/react': "if (!require('plaitdb/react').useDocument) throw new Error('No hook')",
}

/** Puts a shared type of the app's Yjs into a store, and reads it through a relay's room. */
const programOf = (loads) => `(async () => {
  let Y, documents, relays
  ${loads.map((load) => LOADS[load]).join('\n')}
  const { PlaitDB } = require('plaitdb')
  const relay = await relays.createRelay({ storage: 'memory', port: 0 })
  const peer = await PlaitDB.createInstance({ storage: 'memory', peers: [relay.url] })
  const store = await documents.openDocument(peer, 'board', { write: [peer.identity.id, relay.id] })
  store.doc.getMap('cards').set('first', new Y.Text('text'))
  await store.synced()
  const options = { params: { ticket: await store.ticket() }, WebSocketPolyfill: require('ws'), disableBc: true }
  const { WebsocketProvider } = ${loads.includes('import yjs') ? 'await import' : 'require'}('y-websocket')
  const provider = new WebsocketProvider(relay.url + '/yjs', store.id, new Y.Doc(), options)
  await new Promise((resolve) => provider.once('sync', resolve))
  provider.doc.getMap('cards').get('first').insert(4, '!')
  await new Promise((resolve) => store.doc.once('update', resolve))
  await store.close()
  const again = await peer.open(store.address)
  console.log(JSON.stringify([again.doc.getMap('cards'), again instanceof documents.YjsStore]))
  process.exit()
})()`

async function outputOf(...args) {
  const running = run(process.execPath, args, { cwd: root })
  await running.ended
  return { stdout: running.lines.join(), stderr: running.stderr }
}

const WORKS = '[{"first":"text!"},true]'

test.each([
  'require yjs, require plaitdb/yjs, require plaitdb/relay, require plaitdb/react',
  'require plaitdb/yjs, require yjs, require plaitdb/relay',
  'require plaitdb/relay, require yjs, require plaitdb/yjs',
  'require plaitdb/react, require yjs, require plaitdb/yjs, import plaitdb/relay',
  'require plaitdb/yjs, import yjs, import plaitdb/relay',
  'import yjs, require plaitdb/yjs, require plaitdb/relay',
  'import yjs, import plaitdb/yjs, require plaitdb/relay',
])('%s: there is one copy', async (loads) => {
  expect(await outputOf('--eval', programOf(loads.split(', ')))).toEqual({ stdout: WORKS, stderr: '' })
})

test('a relay that is imported after Yjs was required brings a second copy, and both work', async () => {
  const output = await outputOf('--eval', programOf(['require yjs', 'require plaitdb/yjs', 'import plaitdb/relay']))
  expect(output).toEqual({ stdout: WORKS, stderr: expect.stringMatching(/^Yjs was already imported.*\n$/) })
})

test('the two builds of the hooks share one provider', async () => {
  const program = `require('yjs')
    const required = require('plaitdb/react')
    import('plaitdb/react').then((imported) => console.log(imported.PlaitProvider === required.PlaitProvider))`
  expect((await outputOf('--eval', program)).stdout).toBe('true')
})

test.each(['node', 'browser'])('a bundle of a CommonJS app for %s has one copy of Yjs', async (platform) => {
  const contents = "self.all = [require('yjs'), require('plaitdb/yjs'), require('plaitdb/react')]"
  const stdin = { contents, resolveDir: root }
  const { metafile } = await build({ stdin, platform, bundle: true, write: false, metafile: true })
  expect(Object.keys(metafile.inputs).filter((file) => file.includes('node_modules/yjs/'))).toHaveLength(1)
})
