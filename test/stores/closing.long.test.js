import { describe, expect, test } from 'vitest'
import { runScript } from '../support/processes.js'
import { ANYONE, connectDirectly, directory, failure, startPeer, times, valuesOf } from '../support/world.js'

test('1,000 unawaited writes with remote entries arriving are all there after close, in call order', async () => {
  const path = directory()
  const [peer, other] = [await startPeer({ directory: path }), await startPeer()]
  await connectDirectly(other, peer)
  const [store, remote] = [await peer.eventlog('events', ANYONE), await other.eventlog('events', ANYONE)]
  await store.synced()
  const writes = []
  for (let index = 0; index < 1000; index++) {
    writes.push(store.add(index))
    if (index % 50 === 0) await remote.add('remote').then(() => new Promise(setImmediate))
  }
  const closing = store.close()
  expect((await failure(store.add('late'))).code).toBe('CLOSED')
  await Promise.all([closing, ...writes, peer.stop()])
  const values = valuesOf(await (await startPeer({ directory: path })).open(store.address))
  expect(values.filter((value) => value !== 'remote')).toEqual(times(1000, (index) => index))
  expect(values).toContain('remote')
})

describe.each(['close', 'drop', 'stop'])('%s(), called twice,', (method) => {
  const MOMENTS = {
    'mid-load': `
      await store.close()
      rmSync(input.path + '/snapshots', { recursive: true })
      const opening = peer.keyvalue('data')
      await new Promise(setImmediate)
      if (input.method === 'stop') opening.catch(() => {})
      else (store = await opening).events.once('load.progress', () => {}) && store.load().catch(() => {})`,
    'mid-sync': `
      await peer.connect(relay.url)
      await store.synced()
      await store.drop()
      store = await peer.keyvalue('data')
      store.synced().catch(() => {})
      await new Promise((resolve) => store.events.once('replicated', resolve))`,
    'mid-backoff': `
      await peer.connect(relay.url)
      await Promise.all([relay.close(), new Promise((resolve) => peer.events.once('disconnect', resolve))])
      store.synced({ timeout: Infinity }).catch(() => {})
      peer.connect(relay.url, { timeout: Infinity })`,
  }

  test.each(Object.keys(MOMENTS))('%s leaves no late event, stray rejection or open handle', async (moment) => {
    const script = runScript(
      `import { rmSync } from 'node:fs'
      const relay = await createRelay({ storage: 'memory', port: 0 })
      const peer = await PlaitDB.createInstance({ directory: input.path })
      let store = await peer.keyvalue('data')
      await Promise.all(Array.from({ length: 6000 }, (_, index) => store.put(index, index)))
      ${MOMENTS[moment]}
      const subject = input.method === 'stop' ? peer : store
      await Promise.all([subject[input.method](), subject[input.method]()])
      store.events.emit = (name) => print('late ' + name)
      await peer.stop()
      peer.events.emit = (name) => print('late ' + name)
      await relay.close()
      process.on('exit', () => print('exited'))
      setImmediate(() => print(process.getActiveResourcesInfo().filter((name) => name === 'Timeout').length))`,
      { path: directory(), method },
    )
    expect(await script.ended).toEqual({ code: 0, signal: null })
    expect(script.lines).toEqual(['0', 'exited'])
    expect(script.stderr).toBe('')
  })
})
